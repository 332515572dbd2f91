package ofagent

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

func TestSelectGroupSpreadsTheFlowsBelowALabel(t *testing.T) {
	r := newRig(t, Config{})
	bucket := func(port uint32) of.Bucket {
		return of.Bucket{Weight: 1, WatchPort: of.PortAny, WatchGroup: of.GroupAny, Actions: []of.Action{of.SetField(of.MPLSTC.Is(uint64(port))), of.Output(2)}}
	}
	r.dial(of.V13).do(&of.GroupMod{Group: of.Group{Type: of.GroupTypeSelect, Buckets: []of.Bucket{bucket(0), bucket(1), bucket(2), bucket(3)}}},
		add(1, of.Match{of.EthType.Is(0x8847), of.MPLSLabel.Is(100)}, of.ToGroup(0)))

	const flows = 1000
	var shares [4]int
	for flow := range flows {
		for _, size := range []int{60, 200} {
			frame := udpFrame(flow, size)
			r.inject(1, slices.Concat(frame[:12], binary.BigEndian.AppendUint32([]byte{0x88, 0x47}, 100<<12|1<<8|64), frame[14:]))
		}
		first, second := r.forwarded(2)[16]>>1&7, r.forwarded(2)[16]>>1&7
		if shares[first]++; first != second {
			t.Fatalf("flow %d took buckets %d and %d", flow, first, second)
		}
	}
	// The hash has a random seed: 80 is almost six standard deviations.
	if slices.Min(shares[:]) < flows/4-80 || slices.Max(shares[:]) > flows/4+80 {
		t.Errorf("the buckets got %v flows", shares)
	}
}

func manyPinnedFlows(n int, flags of.FlowFlags) []of.Message {
	messages := make([]of.Message, n)
	for i := range messages {
		m := pinnedFlow(i, of.Output(2))
		m.Flags, messages[i] = flags, m
	}
	return messages
}

func TestLongReplyToASlowReader(t *testing.T) {
	r := newRig(t, Config{})
	slow, other := r.dial(of.V13), r.dial(of.V13)
	const entries = 30_000
	other.do(manyPinnedFlows(entries, 0)...)
	for i := range entries {
		other.send(hostRule(i))
	}
	other.do()

	for _, table := range []uint8{of.TableDFT, 0} {
		slow.send(of.NewFlowStatsRequest(table))
		testenv.Eventually(t, "the reply to back up", func() bool { return r.agent.Connections()[0].Backlog >= replyBacklog })

		other.do(with(pinnedFlow(entries, of.Output(3)), func(m *of.FlowMod) { m.Cookie = 1 }))
		r.inject(1, udpFrame(entries, 60))
		r.forwarded(3)
		other.do(with(deleteAll(), func(m *of.FlowMod) { m.Cookie, m.CookieMask = 1, 1 }))

		seen := map[of.Value]bool{}
		for more := true; more; {
			if backlog := r.agent.Connections()[0].Backlog; backlog > replyBacklog+of.MaxMessageLen {
				t.Fatalf("%d bytes wait", backlog)
			}
			part := as[*of.FlowStatsReply](t, slow.next()) // which would fail on half a record
			for _, flow := range part.Flows {
				if flow.Cookie == 1 { // it lived for only part of the reply
					continue
				}
				key, ok := flow.Match.Get(of.UDPSrc)
				if !ok {
					key, _ = flow.Match.Get(of.IPv4Dst)
				}
				if seen[key.Value] {
					t.Fatalf("%+v came twice", flow)
				}
				seen[key.Value] = true
			}
			more = part.More
		}
		if len(seen) != entries {
			t.Errorf("table %d: got %d entries", table, len(seen))
		}
	}
}

func TestPacketInFloodToAControllerThatNeverReads(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	r := newRig(t, Config{})
	deaf := r.dial(of.V13)
	deaf.do(with(add(0, nil, of.Output(of.PortController), of.Output(2)), func(m *of.FlowMod) { m.Flags = of.FlowSendRemoved }))

	const rounds, burst, size = 100, 50, 1400
	frame := udpFrame(1, size)
	for range rounds {
		for range burst {
			r.inject(1, frame)
		}
		for range burst {
			r.forwarded(2)
		}
	}
	r.sw.Barrier()
	info, dropped := r.agent.Connections()[0], r.dropped("packet_in_overflow")
	if info.Backlog > maxPacketInBacklog+2*size || info.PacketInsDropped == 0 || dropped < info.PacketInsDropped || info.PacketIns+dropped != rounds*burst {
		t.Errorf("%d dropped; %+v", dropped, info)
	}

	// When it reads after all, it finds every PACKET_IN that was counted, and what may not be dropped.
	r.dial(of.V13).exchange(deleteAll())
	got := deaf.exchange()
	if as[*of.FlowRemoved](t, got[len(got)-1]); uint64(len(got)-1) != info.PacketIns {
		t.Errorf("got %d messages", len(got))
	}
}

func TestEveryFlowRemovedReachesAPeerThatReadsLate(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	const entries = 30_000
	p.do(manyPinnedFlows(entries, of.FlowSendRemoved)...)
	p.send(deleteAll(), &of.BarrierRequest{})
	testenv.Eventually(t, "a backlog", func() bool { return r.agent.Connections()[0].Backlog > maxPacketInBacklog })
	for range entries {
		as[*of.FlowRemoved](t, p.next())
	}
	as[*of.BarrierReply](t, p.next())
}

func TestPeerFurthestBehindIsDroppedPastTheBacklogLimit(t *testing.T) {
	if !testenv.UnderCap(t, 1200, 20*time.Second) {
		return
	}
	r := newRig(t, Config{})
	behind, reading := r.dial(of.V13), r.dial(of.V13)
	// Real events would need two million flows, so queue large messages as events.
	r.agent.mu.Lock()
	queues := slices.Clone(r.agent.connections)
	r.agent.mu.Unlock()
	large := &of.EchoRequest{Data: make([]byte, 60_000)}
	for r.agent.backlog.Load()+of.MaxMessageLen <= maxBacklog {
		queues[0].notify(large)
	}
	if len(r.agent.Connections()) != 2 {
		t.Fatal("a peer was dropped within the limit")
	}
	for range 2 {
		queues[1].notify(large)
		queues[0].notify(large)
	}
	_ = behind.untilClosed()
	if got := reading.exchange(); len(got) != 2 || r.agent.backlog.Load() > replyBacklog {
		t.Errorf("the other peer got %d messages, and %d bytes wait", len(got), r.agent.backlog.Load())
	}
}

// BenchmarkFlowMod adds rules over one connection, and includes the sender's work.
func BenchmarkFlowMod(b *testing.B) {
	p := newRig(b, Config{}).dial(of.V13)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		rule := hostRule(i%100_000, of.InsertFlow{}.Action(), of.PushMPLS(), of.SetField(of.MPLSLabel.Is(100)), of.Output(2))
		testenv.Check(b, p.conn.Write(1, rule))
	}
	p.do()
}
