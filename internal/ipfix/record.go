package ipfix

import (
	"time"

	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// endReason is the flowEndReason of RFC 5102.
type endReason uint8

const (
	endIdle   endReason = 1
	endActive endReason = 2
	endForced endReason = 4
)

// flowKey tells pinned flows apart. What a flow's kind of key leaves out is zero.
type flowKey struct {
	src, dst             flowtable.Value
	inPort               uint16
	outerVLAN, innerVLAN uint16 // with flowtable.VLANPresent
	srcPort, dstPort     uint16
	proto, dscp          uint8
	ipv6, fragment       bool
	numFields            uint8 // differs between kinds of key whose values agree
}

// record is what is exported of a flow.
type record struct {
	key            flowKey
	packets, bytes uint64
	start, end     time.Duration // on the switch's clock
	labels         [2]mpls.Entry // the top two with which it leaves; zero for none
	outPort        uint16
	reason         endReason
}

func newRecord(rule *flowtable.Rule, stats flowtable.Stats, reason endReason) record {
	r := record{key: keyOf(&rule.Match), packets: stats.Packets, bytes: stats.Bytes, start: stats.Created, end: stats.Used, reason: reason}
	r.follow(rule.Instructions.Apply)
	return r
}

func keyOf(m *flowtable.Match) flowKey {
	const ipv6 = 0x86dd
	var k flowKey
	for f := range m.Fields() {
		v, _, _ := m.Get(f)
		k.numFields++
		switch f {
		case flowtable.InPort:
			k.inPort = uint16(v.Lo)
		case flowtable.EthType:
			k.ipv6 = v.Lo == ipv6
		case flowtable.VLANVID:
			k.outerVLAN = uint16(v.Lo)
		case flowtable.Metadata: // how table 200 shows the inner VLAN id, and above it the fragment bit
			k.innerVLAN, k.fragment = uint16(v.Lo), v.Lo>>16 != 0
		case flowtable.IPv4Src, flowtable.IPv6Src:
			k.src = v
		case flowtable.IPv4Dst, flowtable.IPv6Dst:
			k.dst = v
		case flowtable.IPProto:
			k.proto = uint8(v.Lo)
		case flowtable.IPDSCP:
			k.dscp = uint8(v.Lo)
		case flowtable.TCPSrc, flowtable.UDPSrc, flowtable.SCTPSrc:
			k.srcPort = uint16(v.Lo)
		case flowtable.TCPDst, flowtable.UDPDst, flowtable.SCTPDst:
			k.dstPort = uint16(v.Lo)
		}
	}
	return k
}

// follow finds the labels and the port of the first copy that the actions send.
// A pinned flow arrives without labels.
func (r *record) follow(actions []flowtable.Action) {
	stack := make([]mpls.Entry, 0, 8) // the top is last
	for _, a := range actions {
		top := len(stack) - 1
		switch {
		case a.Type == flowtable.PushMPLS && top < 0:
			stack = append(stack, mpls.Entry(0).WithBottom(true))
		case a.Type == flowtable.PushMPLS:
			stack = append(stack, stack[top].WithBottom(false))
		case a.Type == flowtable.PopMPLS && top >= 0:
			stack = stack[:top]
		case a.Type == flowtable.SetField && a.Field == flowtable.MPLSLabel && top >= 0:
			stack[top] = stack[top].WithLabel(uint32(a.Value.Lo))
		case a.Type == flowtable.SetField && a.Field == flowtable.MPLSTC && top >= 0:
			stack[top] = stack[top].WithTC(uint8(a.Value.Lo))
		case a.Type == flowtable.ToGroup, a.Type == flowtable.Output && a.Arg != flowtable.PortController:
			for i := range min(len(stack), len(r.labels)) {
				r.labels[i] = stack[top-i]
			}
			if a.Type == flowtable.Output && a.Arg <= flowtable.MaxPort {
				r.outPort = uint16(a.Arg)
			} else if a.Arg == flowtable.PortIn {
				r.outPort = r.key.inPort
			}
			return
		}
	}
}

// ipBytes returns the flow's bytes without their link headers.
func (r *record) ipBytes() uint64 {
	const ethernetSize, vlanSize = 14, 4
	header := uint64(ethernetSize)
	for _, id := range [...]uint16{r.key.outerVLAN, r.key.innerVLAN} {
		if id != 0 {
			header += vlanSize
		}
	}
	return r.bytes - min(r.bytes, r.packets*header)
}
