package controller

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// line connects west, middle and east. The file does not list middle.
func line(t *testing.T, c *Controller, middle *mock) (west, east *mock) {
	west, east = (&mock{dpid: 1, ports: 2}).connect(t, c), (&mock{dpid: 2, ports: 2}).connect(t, c)
	middle.dpid, middle.ports = 3, 2
	middle.connect(t, c)
	join(mockPort{west, 2}, mockPort{middle, 1})
	join(mockPort{middle, 2}, mockPort{east, 2})
	return west, east
}

func isReady(s State) bool { return s.Ready }

func TestNoRouteBeforeTheCoreConfirms(t *testing.T) {
	t.Parallel()
	c, middle := startTwoPEs(t), &mock{}
	var withheld atomic.Uint32
	var labelled bool
	middle.intercept = func(xid uint32, m openflow.Message) bool {
		if mod, ok := m.(*openflow.FlowMod); ok && rules.KindOf(mod.Cookie) == rules.Label {
			labelled = true
		}
		_, barrier := m.(*openflow.BarrierRequest)
		return barrier && labelled && withheld.CompareAndSwap(0, xid)
	}
	west, east := line(t, c, middle)
	testenv.Eventually(t, "the labels to reach the core", func() bool { return withheld.Load() != 0 })
	polls := c.State().Messages.Paper.Polls
	await(t, c, "many rounds", func(s State) bool { return s.Messages.Paper.Polls > polls+120 })
	if west.has(openflow.ActionPushMPLS) || east.has(openflow.ActionPushMPLS) || c.State().Ready {
		t.Fatal("a PE uses a label that the core has not confirmed")
	}
	middle.send(withheld.Load(), &openflow.BarrierReply{})
	await(t, c, "routes", isReady)
	if !west.has(openflow.ActionPushMPLS) || !east.has(openflow.ActionPushMPLS) {
		t.Error("ready without routes")
	}
}

func TestSteadyNetworkIsOnlyPolledAndAllIsCounted(t *testing.T) {
	t.Parallel()
	c, middle := startTwoPEs(t), &mock{}
	west, east := line(t, c, middle)
	await(t, c, "routes", isReady)
	before := c.State()
	await(t, c, "many rounds", func(s State) bool { return s.Messages.Paper.Polls > before.Messages.Paper.Polls+120 })
	after := c.State()
	if got, want := after.Messages.Paper.Updates, before.Messages.Sent["flow_mod"]; got != want || after.Messages.Sent["flow_mod"] != want {
		t.Errorf("%d updates, want the %d rules of the start, which went without bundles", got, want)
	}
	if sw := after.Switches[2]; sw.Name != "0x3" || sw.PE || sw.Bundles || sw.Labels != 2 || sw.PacketIns.LLDP == 0 {
		t.Errorf("the unlisted switch is %+v", sw)
	}
	await(t, c, "the counts to agree with the switches'", func(s State) bool {
		var total uint64
		for _, sw := range []*mock{west, middle, east} {
			sw.mu.Lock()
			total += sw.sent + sw.received
			sw.mu.Unlock()
		}
		return s.Messages.Total() == total
	})
}

func TestLLDPOnAClientPortMakesNoLink(t *testing.T) {
	t.Parallel()
	c := startTwoPEs(t)
	west, east := (&mock{dpid: 1, ports: 2}).connect(t, c), (&mock{dpid: 2, ports: 2}).connect(t, c)
	join(mockPort{west, 2}, mockPort{east, 1})
	await(t, c, "LLDP to arrive", func(s State) bool { return s.Switches[1].PacketIns.LLDP > 0 })
	if s := c.State(); len(s.Links) > 0 || s.Switches[0].PacketIns.LLDP > 0 || !slices.Equal(s.Waiting, []string{"no path joins east and west"}) {
		t.Errorf("the state is %+v", s)
	}
}

func TestFaultySwitchesAreDropped(t *testing.T) {
	t.Parallel()
	c := startTwoPEs(t)
	refusing, hung, crowded, first := &mock{dpid: 11, ports: 1}, &mock{dpid: 12, ports: 1}, &mock{dpid: 13, ports: session.MaxPorts + 1}, &mock{dpid: 1, ports: 1}
	refusing.intercept = func(xid uint32, m openflow.Message) bool {
		if _, ok := m.(*openflow.FlowMod); ok {
			refusing.send(xid, &openflow.Error{Code: openflow.ErrTableFull})
		}
		return false
	}
	hung.intercept = func(_ uint32, m openflow.Message) bool {
		_, echo := m.(*openflow.EchoRequest)
		return echo
	}
	for _, sw := range []*mock{refusing, hung, crowded, first} {
		sw.connect(t, c)
	}
	await(t, c, "west", func(s State) bool { return s.Switches[0].Connected })
	(&mock{dpid: 1, ports: 1}).connect(t, c)

	refusing.awaitEnd(t, "a switch that refuses a rule")
	crowded.awaitEnd(t, "a switch with too many ports")
	first.awaitEnd(t, "a switch whose datapath id has connected again")
	hung.awaitEnd(t, "a switch that ignores echoes")
	await(t, c, "only west to be left", func(s State) bool {
		return s.Switches[0].Connected && !slices.ContainsFunc(s.Switches[1:], func(sw SwitchState) bool { return sw.Connected })
	})
}

func TestConnectionLimit(t *testing.T) {
	if !testenv.UnderCap(t, 400, 20*time.Second) {
		return
	}
	c := startTwoPEs(t)
	for range maxConnections - 1 {
		stream, _ := net.Pipe()
		c.core.admit(stream)
	}
	for _, wantServed := range []bool{true, false} {
		stream, err := net.Dial("tcp", c.ListenAddr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer stream.Close()
		_ = stream.SetDeadline(time.Now().Add(time.Minute))
		if _, err := stream.Read(make([]byte, 8)); (err == nil) != wantServed || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("want served to be %v; reading gave %v", wantServed, err)
		}
	}
}

func TestSwitchLimit(t *testing.T) {
	if !testenv.UnderCap(t, 400, 20*time.Second) {
		return
	}
	c := startTwoPEs(t)
	c.core.Lock()
	for dpid := uint64(3); dpid < maxSwitches; dpid++ {
		c.core.addNode(dpid, "seen before")
	}
	c.core.Unlock()
	(&mock{dpid: maxSwitches, ports: 1}).connect(t, c)
	await(t, c, "the last switch", func(s State) bool { return len(s.Switches) == maxSwitches })
	(&mock{dpid: maxSwitches + 1, ports: 1}).connect(t, c).awaitEnd(t, "one switch too many")
}

func TestStartNamesTheBusyAddress(t *testing.T) {
	c := startTwoPEs(t)
	config := c.core.config
	config.View = c.ListenAddr().String()
	if _, err := Start(config); err == nil || err.Error() != "listening for the view: listen tcp "+config.View+": bind: address already in use" {
		t.Errorf("got %v", err)
	}
}
