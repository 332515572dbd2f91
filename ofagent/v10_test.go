package ofagent

import (
	"bytes"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	of "pepswitch/openflow"
)

func TestVersion10GetsMissesAndVersion13DoesNot(t *testing.T) {
	r := newRig(t, Config{})
	old, current := r.dial(of.V10), r.dial(of.V13)
	frame := udpFrame(1, 300)
	want := &of.PacketIn{BufferID: of.NoBuffer, TotalLen: 300, Reason: of.ReasonNoMatch, Match: of.Match{of.InPort.Is(2)}, Data: frame}
	r.inject(2, frame)
	if diff := cmp.Diff(want, as[*of.PacketIn](t, old.next())); diff != "" {
		t.Error(diff)
	}
	current.do()

	old.do(missRule)
	r.inject(2, frame)
	if got := as[*of.PacketIn](t, old.next()).Reason; got != of.ReasonAction {
		t.Errorf("a rule's output has reason %d in 1.0", got)
	}
	if got := as[*of.PacketIn](t, current.next()).Reason; got != of.ReasonNoMatch {
		t.Errorf("a table-miss rule's output has reason %d in 1.3", got)
	}
}

func TestVersion10ExactRuleOutranksWildcards(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V10)
	exact := add(1, append(pinnedFlow(1).Match, of.EthSrc.Is(0x020000000001), of.EthDst.Is(0x020000000002), of.VLANVID.Is(0)), of.Output(2))
	exact.Exact = true
	p.do(exact, add(0xffff, toClients, of.Output(3)))
	r.inject(1, udpFrame(1, 60))
	r.forwarded(2)
	p.do(with(exact, func(m *of.FlowMod) { m.Command, m.Priority = of.FlowDeleteStrict, 77 }))
	r.inject(1, udpFrame(1, 60))
	r.forwarded(3)
}

func TestVersion10ModifyAddsAndAddResetsCounters(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V10)
	p.do(of.NewFlowMod(of.FlowModify, 0, 5, toClients, of.Output(2)))
	r.inject(1, udpFrame(1, 60))
	r.forwarded(2)
	p.do(of.NewFlowMod(of.FlowModify, 0, 9, nil, of.Output(3)))
	if got := p.flows(of.TableAll); len(got) != 1 || got[0].Packets != 1 || !cmp.Equal(got[0].Instructions, of.Apply(of.Output(3))) {
		t.Errorf("after a modify: %+v", got)
	}
	p.do(add(5, toClients))
	if got := p.flows(of.TableAll); len(got) != 1 || got[0].Packets != 0 {
		t.Errorf("after an add: %+v", got)
	}
}

func TestVersion10ModifyChangesTheCookie(t *testing.T) {
	r := newRig(t, Config{})
	old, current := r.dial(of.V10), r.dial(of.V13)
	old.do(with(hostRule(1), func(m *of.FlowMod) { m.Cookie = 1 }), with(hostRule(1), func(m *of.FlowMod) { m.Command, m.Cookie = of.FlowModify, 2 }))
	for _, step := range []struct {
		cookie uint64
		left   int
	}{{1, 1}, {2, 0}} {
		current.do(with(deleteAll(), func(m *of.FlowMod) { m.Cookie, m.CookieMask = step.cookie, ^uint64(0) }))
		if n := old.count(0); n != step.left {
			t.Errorf("deleting cookie %d left %d rules", step.cookie, n)
		}
	}
}

func TestVersion10ActionsTagAndSetAnyPort(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V10)
	actions := []of.Action{of.SetField(of.VLANVID.Is(of.VLANPresent | 7)), of.SetField(of.VLANPCP.Is(3)), of.SetField(of.TCPDst.Is(53)), of.Output(2)}
	p.do(add(1, nil, actions...), &of.PacketOut{BufferID: of.NoBuffer, InPort: of.PortAny, Actions: actions, Data: udpFrame(1, 60)})
	r.inject(1, udpFrame(1, 60))
	frame := r.forwarded(2)
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	tag, _ := packet.Layer(layers.LayerTypeDot1Q).(*layers.Dot1Q)
	udp, _ := packet.Layer(layers.LayerTypeUDP).(*layers.UDP)
	if len(frame) != 64 || tag.VLANIdentifier != 7 || tag.Priority != 3 || udp.DstPort != 53 || !bytes.Equal(frame, r.forwarded(2)) {
		t.Errorf("got %v", packet)
	}
	if diff := cmp.Diff(of.Apply(actions...), p.flows(0)[0].Instructions); diff != "" {
		t.Error(diff)
	}
	if got := r.dial(of.V13).flows(0)[0].Instructions[0].Actions[0]; got.Type != of.ActionPushVLAN {
		t.Errorf("1.3 sees %+v first", got)
	}
}

func TestVersion10QueueIsForOneOutput(t *testing.T) {
	r := newRig(t, Config{})
	old := r.dial(of.V10)
	actions := []of.Action{of.SetQueue(7), of.Output(1), of.Output(2), of.InsertFlow{}.Action(), of.Output(3), of.Output(1)}
	old.do(add(1, nil, actions...))
	for p, want := range map[*peer][]of.Action{old: actions, r.dial(of.V13): slices.Insert(slices.Clone(actions), 2, of.SetQueue(of.QueueAll))} {
		if diff := cmp.Diff(of.Apply(want...), p.flows(0)[0].Instructions); diff != "" {
			t.Errorf("in %v: %s", p.conn.Version(), diff)
		}
	}
}

func TestBothVersionsShareTheTables(t *testing.T) {
	r := newRig(t, Config{})
	old, current := r.dial(of.V10), r.dial(of.V13)
	current.do(hostRule(1, of.PushMPLS()), of.NewFlowMod(of.FlowAdd, 2, 1, nil, of.Output(1)))
	old.do(add(1, toClients, of.InsertFlow{}.Action(), of.Output(2))) // an ENQUEUE
	r.inject(1, udpFrame(1, 60))
	r.forwarded(2)
	old.do()
	if seen, all, pinned := len(old.flows(of.TableAll)), len(current.flows(of.TableAll)), len(old.flows(of.TableDFT)); seen != 2 || all != 3 || pinned != 1 {
		t.Errorf("1.0 sees %d rules and %d flows, and 1.3 sees %d rules", seen, pinned, all)
	}
	if old.do(deleteAll()); current.count(of.TableAll)+current.count(of.TableDFT) != 0 {
		t.Error("deleting everything left something")
	}
}

func TestVersion10Refusals(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V10)
	emergency := with(hostRule(1), func(m *of.FlowMod) { m.Flags = flagEmergency10 })
	p.do(hostRule(1), with(emergency, func(m *of.FlowMod) { m.Command = of.FlowDelete }))
	p.refused(emergency, of.ErrTableFull)
	p.refused(with(emergency, func(m *of.FlowMod) { m.IdleTimeout = 1 }), of.ErrFlowTimeout)
	p.refused(with(add(1, nil), func(m *of.FlowMod) { m.Flags = of.FlowCheckOverlap }), of.ErrFlowOverlap)
	p.refused(add(1, nil, of.Output(of.PortTable)), of.ErrActionOutPort)
	p.refused(add(1, nil, of.SetField(of.VLANPCP.Is(8))), of.ErrActionArgument)
	p.refused(&of.Experimenter{Experimenter: 0x2320}, of.ErrBadExperimenter)
	p.refused(&of.PortMod{Port: 9}, of.ErrPortNumber)
	if n := p.count(of.TableAll); n != 1 {
		t.Errorf("%d rules", n)
	}
}
