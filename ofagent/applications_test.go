package ofagent

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"pepswitch/dataplane"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

// These tests play what applications send that rely on more than the handshake.

// answer returns a frame with its addresses swapped.
func answer(frame []byte) []byte { return slices.Concat(frame[6:12], frame[:6], frame[12:]) }

func (r *rig) expectOnly(port int, frame []byte) {
	r.t.Helper()
	if got := r.forwarded(port); !bytes.Equal(got, frame) {
		r.t.Errorf("port %d sent %x, want %x", port, got, frame)
	}
	r.sw.Barrier()
	for number, other := range r.ports[1:] {
		if _, ok := other.Receive(nil); ok {
			r.t.Errorf("port %d sent a frame too", number+1)
		}
	}
}

// Ryu's firewall passes what it allows to NORMAL, and its router all that stays within a subnet.
func TestRyuFirewallAndRouter(t *testing.T) {
	normal := of.Output(of.PortNormal)
	arp, subnet := of.Match{of.EthType.Is(0x806)}, of.Match{ipv4, of.IPv4Src.Masked(0xc6120000, 0xfffe0000), of.IPv4Dst.Masked(0xc6120000, 0xfffe0000)}
	disabled := add(65535, nil)
	for name, messages := range map[string][]of.Message{
		"rest_firewall": {
			disabled, add(65534, arp, normal), missRule, with(disabled, func(m *of.FlowMod) { m.Command = of.FlowDeleteStrict }),
			add(1, of.Match{ipv4, of.IPProto.Is(17)}, normal),
		},
		"rest_router": {
			&of.SetConfig{MissSendLen: of.WholePacket}, add(1, arp, of.Output(of.PortController)), add(0, nil, normal), add(1, of.Match{ipv4}),
			add(2, toClients, of.Output(of.PortController)), add(36, subnet, normal),
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, p := dialled(t, of.V13)
			p.play(messages...)
			frame := udpFrame(1, 60)
			r.inject(1, frame)
			r.forwarded(3)
			r.expectOnly(2, frame)
			r.inject(2, answer(frame))
			r.expectOnly(1, answer(frame))
		})
	}
}

// Ryu's spanning tree sets no-packet-in on a blocked port, and still needs the BPDUs that arrive there.
func TestRyuSpanningTree(t *testing.T) {
	const bridgeGroup = 0x0180_c200_0000
	bpdu := slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 0, 2, 0, 0, 0, 0, 9, 0, 38, 0x42, 0x42, 3}, make([]byte, 43))
	for _, version := range []of.Version{of.V10, of.V13} {
		r, p := dialled(t, version)
		if version == of.V13 {
			p.play(missRule)
		}
		p.play(add(0xffff, of.Match{of.EthDst.Is(bridgeGroup)}, of.Output(of.PortController)))
		p.exchange(&of.PortMod{Port: 1, MAC: r.sw.Ports()[0].MAC, Config: of.PortNoPacketIn | of.PortNoForward, Mask: of.PortNoPacketIn | of.PortNoForward})
		r.inject(1, udpFrame(1, 60))
		r.inject(1, bpdu)
		if got := as[*of.PacketIn](t, p.next()); !bytes.Equal(got.Data, bpdu) || r.dropped("port_blocked") != 1 {
			t.Errorf("%v: the first PACKET_IN has %x", version, got.Data)
		}
	}
}

// Ryu's LACP takes the switch's system id from LOCAL's address, and answers by a PACKET_OUT to IN_PORT.
func TestRyuLACP(t *testing.T) {
	r, p := dialled(t, of.V13)
	_, err := r.sw.AddMemoryPort(of.PortLocal, "br0")
	testenv.Check(t, err)
	as[*of.PortStatus](t, p.next())
	ports := ask[*of.PortDescReply](p, &of.PortDescRequest{}).Ports
	if local := ports[len(ports)-1]; local.Number != of.PortLocal || local.MAC == [6]byte{} {
		t.Fatalf("the last port is %+v", local)
	}
	p.play(missRule)
	request := slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 2, 2, 0, 0, 0, 0, 9, 0x88, 0x09, 1, 1}, make([]byte, 108))
	r.inject(2, request)
	as[*of.PacketIn](t, p.next())
	p.play(add(65535, of.Match{of.InPort.Is(2), of.EthSrc.Is(0x0200_0000_0009), of.EthType.Is(0x8809)}, of.Output(of.PortController)),
		&of.PacketOut{BufferID: of.NoBuffer, InPort: 2, Actions: []of.Action{of.Output(of.PortIn)}, Data: request})
	r.expectOnly(2, request)
}

func TestEveryMatchOfVersion10ReadsBackAsSent(t *testing.T) {
	const matchLen, inFlowMod, inFlowStats = 40, 8, 16
	_, p := dialled(t, of.V10)
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 300 {
		message, err := of.Append(nil, of.V10, 1, with(add(1, nil), func(m *of.FlowMod) { m.Flags = of.FlowSendRemoved }))
		testenv.Check(t, err)
		match := message[inFlowMod:][:matchLen]
		for i := range match {
			match[i] = byte(random.Uint32() & []uint32{0, 0xff}[random.IntN(2)])
		}
		pick := func(values ...uint16) uint16 { return values[random.IntN(len(values))] }
		binary.BigEndian.PutUint32(match, random.Uint32N(allWildcards10+1)*uint32(round%3&1)) // OFTest's have none
		binary.BigEndian.PutUint16(match[4:], pick(1, 2, 0xfffe))
		binary.BigEndian.PutUint16(match[18:], pick(0xffff, 0, 7))
		binary.BigEndian.PutUint16(match[22:], pick(0x800, 0x806, 0x86dd, 0x8100, 0x88cc))
		match[20], match[21], match[25], match[26], match[27] = match[20]&7, 0, byte(pick(0, 6, 17, 47)), 0, 0
		p.sendBytes(message)
		p.heard = []of.Frame{}
		p.exchange(of.NewFlowStatsRequest(of.TableAll), deleteAll())
		if len(p.heard) != 3 || !bytes.HasPrefix(p.heard[0][inFlowStats:], match) || !bytes.HasPrefix(p.heard[1][inFlowMod:], match) {
			t.Fatalf("%x came back as %x", match, p.heard)
		}
	}
}

// OFTest expects a frame with two tags to have the type of the second.
func TestVersion10SeesOneTag(t *testing.T) {
	r, p := dialled(t, of.V10)
	vlan := of.VLANVID.Is(of.VLANPresent | 10)
	p.play(add(2, of.Match{ipv4, vlan}, of.Output(2)), add(1, of.Match{of.EthType.Is(0x8100), vlan}, of.Output(3)))
	frame, tag := udpFrame(1, 60), []byte{0x81, 0, 0, 10}
	for port, tagged := range map[int][]byte{2: slices.Concat(frame[:12], tag, frame[12:]), 3: slices.Concat(frame[:12], tag, tag, frame[12:])} {
		r.inject(1, tagged)
		r.expectOnly(port, tagged)
	}
}

func TestEachFormOfAnExtensionField(t *testing.T) {
	const synOnly = "\xff\xff\x55\x08ONF\x00\x00\x02\x00\x12"
	_, p := dialled(t, of.V13)
	rule := func(field string) *of.FlowMod { return add(1, of.Match{ipv4, of.IPProto.Is(6), {Unknown: field}}) }
	p.play(rule(synOnly), rule("\x00\x01\x45\x04\x00\x02\x00\x12"), rule("\x80\x00\x55\x04\x00\x02\x00\x12"))
	if flows := p.flows(0); len(flows) != 1 || flows[0].Match[2].Unknown != synOnly {
		t.Errorf("got %+v", flows)
	}
	p.refused(rule("\x00\x01\x44\x01\x02"), of.ErrMatchLength)
	p.refused(rule("\x00\x01\x44\x02\x10\x00"), of.ErrMatchValue)
	p.refused(rule("\xff\xff\x54\x06\x00\x00\x23\x20\x00\x02"), of.ErrMatchField)
	p.refused(add(1, of.Match{ipv4, {Unknown: synOnly}}), of.ErrMatchPrerequisite)
}

func TestStandalone(t *testing.T) {
	r := newRig(t, Config{Standalone: true})
	r.dial(of.V10) // as ovs-ofctl does, which is no controller
	frame := udpFrame(1, 60)
	r.inject(1, frame)
	r.forwarded(3)
	r.expectOnly(2, frame)

	listener, err := of.Listen("p"+r.socket+"2", nil)
	testenv.Check(t, err)
	testenv.Check(t, r.agent.Connect(r.socket+"2"))
	p := acceptPeer(t, listener, of.V13)
	p.play(add(1, toClients, of.Output(3)))
	r.inject(2, answer(frame))
	r.expectOnly(3, answer(frame))

	testenv.Check(t, listener.Close())
	testenv.Check(t, p.stream.Close())
	testenv.Eventually(t, "the loss of the controller", func() bool { return r.sw.Fallback() == dataplane.NormalForAll })
	r.inject(2, answer(frame))
	r.expectOnly(1, answer(frame))
	if r.sw.Rules().Len(0) != 1 {
		t.Error("the rule is gone")
	}
}
