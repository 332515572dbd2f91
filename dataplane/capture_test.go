package dataplane

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

func startCapture(t *testing.T, s *Switch, filter CaptureFilter) *Capture {
	c, err := s.Capture(filter)
	testenv.Check(t, err)
	t.Cleanup(c.Close)
	return c
}

// expectCaptured compares what a capture has with want, in which each frame is its port, what happened, and its bytes.
func expectCaptured(t *testing.T, c *Capture, want ...string) {
	t.Helper()
	var got []string
	testenv.Eventually(t, "the captured frames", func() bool {
		frames, missed, err := c.Next(t.Context())
		if err != nil || missed > 0 {
			t.Fatalf("missed %d, error %v", missed, err)
		}
		for _, f := range frames {
			if f.Length != len(f.Data) {
				t.Errorf("a frame of %d bytes has %d", f.Length, len(f.Data))
			}
			got = append(got, captured(f.Port, map[bool]string{true: "sent"}[f.Sent]+f.Drop, f.Data))
		}
		return len(got) >= len(want)
	})
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func captured(port uint32, what string, frame []byte) string {
	return fmt.Sprintf("%d %s %x", port, what, frame)
}

func TestACaptureSeesEachFrameOnce(t *testing.T) {
	onEveryPath(t, func(t *testing.T, config Config) {
		v := newVethSwitch(t, config,
			"udp,udp_src=1,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2",
			"udp,udp_src=6,dl_vlan=7,actions=set_field:4104->vlan_vid,output:2", "udp,udp_src=2,actions=output:2,output:3", "udp,udp_src=3,actions=drop", "udp,udp_src=4,actions=CONTROLLER")
		all, drops := startCapture(t, v.Switch, CaptureFilter{}), startCapture(t, v.Switch, CaptureFilter{Dropped: true})
		third := startCapture(t, v.Switch, CaptureFilter{Port: 3})

		for _, size := range []int{10, 10, 1000} { // the later ones are pinned
			frame := testFrame{srcPort: 1, payload: bytes.Repeat([]byte{7}, size+20)}.bytes()
			v.send(frame)
			labelled, err := v.hosts[2].Receive(20 * time.Second)
			testenv.Check(t, err)
			expectCaptured(t, all, captured(1, "", frame), captured(2, "sent", labelled))
		}
		if fast := v.counters(1).FastRxPackets; (fast == 3) == config.DisableFastPath {
			t.Errorf("%d frames stayed in the kernel", fast)
		}
		inVLAN := func(id byte) []byte { return slices.Insert(numbered(6, 0), 12, 0x81, 0, 0, id) }
		v.send(inVLAN(7))
		expectCaptured(t, all, captured(1, "", inVLAN(7)), captured(2, "sent", inVLAN(8)))
		copied := numbered(2, 0)
		v.send(copied)
		expectCaptured(t, all, captured(1, "", copied), captured(2, "sent", copied), captured(3, "sent", copied))
		expectCaptured(t, third, captured(3, "sent", copied))
		for flow, reason := range map[uint16]string{3: "by_rule", 4: "no_controller", 5: "table_miss"} {
			v.send(numbered(flow, 0))
			expectCaptured(t, drops, captured(1, reason, numbered(flow, 0)))
			expectCaptured(t, all, captured(1, "", numbered(flow, 0)))
		}
	})
}

func TestACaptureCountsWhatItMisses(t *testing.T) {
	onEveryPath(t, func(t *testing.T, config Config) {
		const sent = 8000 // which are more than there is room for
		v := newVethSwitch(t, config, "actions=output:2")
		startCapture(t, v.Switch, CaptureFilter{}).Close()
		c, frame := startCapture(t, v.Switch, CaptureFilter{Port: 2}), testFrame{payload: make([]byte, 1400)}.bytes()
		for range sent / 50 {
			for range 50 {
				v.send(frame)
			}
			for range 50 {
				v.receive(2)
			}
		}
		frames, missed, err := c.Next(t.Context())
		if err != nil || missed == 0 || len(frames)+int(missed) != sent {
			t.Errorf("of %d frames %d were captured and %d missed, error %v", sent, len(frames), missed, err)
		}
	})
}

func TestCapturesAreLimitedAndEndWithTheSwitch(t *testing.T) {
	s, err := New(Config{MaxFlows: 1})
	testenv.Check(t, err)
	var last *Capture
	for range MaxCaptures {
		last = startCapture(t, s, CaptureFilter{})
	}
	if _, err := s.Capture(CaptureFilter{}); err == nil {
		t.Error("one capture more than the limit has started")
	}
	last.Close()
	last = startCapture(t, s, CaptureFilter{})
	testenv.Check(t, s.Close())
	if _, _, err := last.Next(t.Context()); !errors.Is(err, ErrClosed) {
		t.Errorf("after the switch has closed: %v", err)
	}
}
