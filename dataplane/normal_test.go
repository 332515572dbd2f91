package dataplane

import (
	"encoding/binary"
	"maps"
	"slices"
	"testing"
	"time"

	"pepswitch/dataplane/internal/mactable"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

const (
	hostA, hostB, hostC = 0x0200_0000_000a, 0x0200_0000_000b, 0x0200_0000_000c
	broadcast           = 1<<48 - 1
)

func frameBetween(src, dst uint64, vlans ...uint16) []byte {
	frame := testFrame{vlans: vlans}.bytes()
	copy(frame, binary.BigEndian.AppendUint64(nil, dst)[2:])
	copy(frame[6:], binary.BigEndian.AppendUint64(nil, src)[2:])
	return frame
}

func (s executor) expectPorts(why string, in uint32, frame []byte, want ...uint32) {
	s.t.Helper()
	if got := slices.Sorted(maps.Keys(s.sendOne(in, frame))); !slices.Equal(got, want) {
		s.t.Errorf("%s: the frame left by %v, want %v", why, got, want)
	}
}

func TestNormal(t *testing.T) {
	for name, rules := range map[string][]string{
		"plain":      {"actions=normal"},
		"pinned":     {"actions=insert_flow(idle_timeout=1000),normal"},
		"in a group": {"group_id=1,type=indirect,bucket=normal", "actions=write_actions(group:1)"},
	} {
		t.Run(name, func(t *testing.T) {
			onBothExecutors(t, Config{MaxFlows: 100}, func(t *testing.T, s executor) {
				mustInstall(t, s.Switch, rules...)
				aToB, bToA := frameBetween(hostA, hostB), frameBetween(hostB, hostA)
				s.expectPorts("an unknown host", 1, aToB, 2, 3, 4)
				s.expectPorts("the answer", 2, bToA, 1)
				s.expectPorts("a known host", 1, aToB, 2)
				s.expectPorts("a broadcast", 1, frameBetween(hostA, broadcast), 2, 3, 4)
				s.expectPorts("LLDP", 1, frameBetween(hostA, 0x0180_c200_000e))
				s.expectPorts("a host on the same port", 1, frameBetween(hostC, hostA))
				s.expectPorts("a multicast source", 3, frameBetween(broadcast, hostA), 1)
				s.expectPorts("which is not learnt", 1, frameBetween(hostA, broadcast), 2, 3, 4)

				s.expectPorts("another VLAN", 4, frameBetween(hostB, hostA, 10), 1, 2, 3)
				s.expectPorts("within it", 1, frameBetween(hostA, hostB, 10), 4)
				s.expectPorts("outside it", 1, aToB, 2)

				s.expectPorts("a host that has moved", 3, bToA, 1)
				s.expectPorts("to its new port", 1, aToB, 3)
				s.setLink(3, false)
				s.setLink(3, true)
				s.expectPorts("after its link has failed", 1, aToB, 2, 3, 4)

				s.expectPorts("the host is back", 2, bToA, 1)
				s.Step(s.Now() + mactable.Lifetime)
				s.expectPorts("just before it is forgotten", 1, aToB, 2)
				s.Step(s.Now() + 2*time.Second)
				if got := slices.Collect(s.Hosts()); !slices.Equal(got, []Host{{[6]byte{2, 0, 0, 0, 0, 0xa}, 0, 1, 2 * time.Second}}) {
					t.Errorf("after the others' silence the hosts are %v", got)
				}
				if drops, events := nonZero(s.Drops()), nonZero(s.Events()); drops["link_local"] != 1 || drops["same_port"] != 1 || events["mac_moved"] != 1 {
					t.Errorf("got %v and %v", drops, events)
				}
			})
		})
	}
}

func TestKnownUnicastStaysInTheKernel(t *testing.T) {
	for name, rule := range map[string]string{
		"plain": "actions=normal", "pinned": "actions=insert_flow,normal", "tagged on the way": "actions=mod_vlan_vid:7,normal",
	} {
		f := newFastSwitch(t, Config{MaxFlows: 10}, rule)
		if _, err := f.Trace(2, frameBetween(hostB, hostA)); err != nil || len(slices.Collect(f.Hosts())) != 0 {
			t.Errorf("%s: a trace has learnt a host, or failed: %v", name, err)
		}
		f.sendOne(1, frameBetween(hostA, hostB))
		f.sendOne(2, frameBetween(hostB, hostA))
		if out, cause := f.offer(1, frameBetween(hostA, hostB)); cause != 0 || len(out[2]) != 1 {
			t.Errorf("%s: got %x, for the cause %d", name, out, cause)
		}
	}
}

func TestAFloodOfSourcesHarmsNoOtherHost(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 10}, func(t *testing.T, s executor) {
		mustInstall(t, s.Switch, "actions=normal")
		s.sendOne(1, frameBetween(hostA, broadcast))
		const extra = 100
		for source := range uint64(mactable.MaxHostsPerPort + extra) {
			s.send(4, frameBetween(0x0600_0000_0000+source, hostA))
		}
		s.expectPorts("a new host", 2, frameBetween(hostB, hostA), 1)
		s.expectPorts("to the new host", 1, frameBetween(hostA, hostB), 2)
		s.expectPorts("from a host past the limit", 4, frameBetween(hostC, hostA), 1)
		s.expectPorts("to that host", 1, frameBetween(hostA, hostC), 2, 3, 4)
		if got := nonZero(s.Events())["mac_table_full"]; got != extra+1 {
			t.Errorf("%d senders were not learnt", got)
		}
		frame := frameBetween(0, hostA)
		s.ports[1].SetSink(func([]byte) {})
		if allocations := testing.AllocsPerRun(100, func() { frame[11]++; s.ports[3].Send(frame); s.engine.Step() }); allocations != 0 {
			t.Errorf("learning a host allocates %v times", allocations)
		}
	})
}

func TestFallbacks(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 10}, func(t *testing.T, s executor) {
		mustInstall(t, s.Switch, "in_port=3,actions=output:4", "in_port=4,actions=goto_table:1", "priority=40000,mpls,mpls_label=16,actions=output:4")
		s.SetFallback(NormalOnMiss)
		s.sendOne(1, frameBetween(hostA, broadcast))
		for range 2 { // the second time, the sender is known
			s.expectPorts("a miss", 2, frameBetween(hostB, hostA), 1)
			s.expectPorts("a match", 3, frameBetween(hostC, hostA), 4)
			s.expectPorts("a miss in a later table", 4, frameBetween(hostC, hostA))
		}
		s.SetFallback(NormalForAll)
		for range 2 {
			s.expectPorts("past the rules", 3, frameBetween(hostC, hostA), 1)
		}
		labelled := append(frameBetween(hostC, hostA)[:12], testFrame{}.labelled(16).bytes()[12:]...)
		s.expectPorts("past a label's rule", 3, labelled, 1)
		s.SetFallback(NoFallback)
		s.expectPorts("by that rule", 3, labelled, 4)
		s.expectPorts("a miss again", 2, frameBetween(hostB, hostA))
		s.expectPorts("a match again", 3, frameBetween(hostC, hostA), 4)
	})
}

func TestLocalIsAPortLikeAnother(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 10}, func(t *testing.T, s executor) {
		mustInstall(t, s.Switch, "in_port=1,actions=local", "in_port=local,dl_vlan=10,actions=local", "priority=0,actions=normal")
		s.sendOne(1, frameBetween(hostA, hostC))
		local, err := s.AddMemoryPort(flowtable.PortLocal, "local")
		testenv.Check(t, err)
		received := 0
		local.SetSink(func([]byte) { received++ })
		s.expectPorts("by a rule", 1, frameBetween(hostA, hostC))
		s.expectPorts("a flood", 2, frameBetween(hostB, broadcast), 1, 3, 4)
		s.sendOne(3, frameBetween(hostA, hostB))
		s.expectPorts("between other hosts", 2, frameBetween(hostB, hostA), 3)
		local.Send(frameBetween(hostC, hostB))
		local.Send(frameBetween(hostC, hostB, 10))
		if out := s.send(1); len(out) != 1 || len(out[2]) != 1 {
			t.Errorf("from LOCAL came %x", out)
		}
		s.expectPorts("to the host behind it", 2, frameBetween(hostB, hostC))
		if drops := nonZero(s.Drops()); received != 3 || !maps.Equal(drops, map[string]uint64{"no_such_port": 1, "same_port": 1}) {
			t.Errorf("LOCAL got %d frames, and the drops are %v", received, drops)
		}
	})
}
