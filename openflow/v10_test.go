package openflow

import (
	"encoding/binary"
	"reflect"
	"testing"
)

func TestVersion10RefusesWhatItCannotExpress(t *testing.T) {
	for _, m := range samplesOf13 {
		if frame, err := Append(nil, V10, 1, m); err == nil {
			t.Errorf("%+v became %x", m, frame)
		}
	}
}

func TestVersion10Matches(t *testing.T) {
	ignoring := func(shift int, bits uint32) uint32 { return wildAll&^(wildCount<<shift) | bits<<shift }
	linkFields := Match{InPort.Is(0), EthDst.Is(0), EthSrc.Is(0)}
	for name, test := range map[string]struct {
		old  match10
		want Match
	}{
		"nothing":             {match10{wildcards: wildAll, ethType: 0x800, src: 1}, nil},
		"ports without IP":    {match10{wildcards: wildAll &^ (wildProto | wildDstPort), proto: 6, dstPort: 80}, nil},
		"reserved port":       {match10{wildcards: wildAll &^ wildInPort, inPort: PortLocal}, Match{InPort.Is(uint64(PortLocal))}},
		"untagged":            {match10{wildcards: wildAll &^ (wildVLAN | wildPCP), vlan: 0xffff, pcp: 3}, Match{VLANVID.Is(0)}},
		"VLAN 0":              {match10{wildcards: wildAll &^ wildVLAN}, Match{VLANVID.Is(VLANPresent)}},
		"priority of any tag": {match10{wildcards: wildAll &^ wildPCP, pcp: 3}, Match{VLANVID.Masked(VLANPresent, VLANPresent), VLANPCP.Is(3)}},
		"prefix with host bits": {
			match10{wildcards: ignoring(wildDstShift, 8) &^ wildEthType, ethType: 0x800, dst: 0xc6120105},
			Match{EthType.Is(0x800), IPv4Dst.Masked(0xc6120100, 0xffffff00)},
		},
		"32 ignored bits": {match10{wildcards: ignoring(wildSrcShift, 32) &^ wildEthType, ethType: 0x800, src: 1}, Match{EthType.Is(0x800)}},
		"exact ARP": {
			match10{vlan: 0xffff, ethType: 0x806, proto: 2, src: 1, dst: 2},
			append(linkFields[:3:3], EthType.Is(0x806), VLANVID.Is(0), ARPOp.Is(2), ARPSPA.Is(1), ARPTPA.Is(2)),
		},
		"exact IPv6 from a controller that sees no IP in it": {
			match10{vlan: 0xffff, ethType: 0x86dd}, append(linkFields[:3:3], EthType.Is(0x86dd), VLANVID.Is(0)),
		},
		"ports of IPv6": {
			match10{wildcards: wildAll &^ (wildEthType | wildTOS | wildProto | wildSrcPort), ethType: 0x86dd, tos: 32, proto: 17, srcPort: 53},
			Match{EthType.Is(0x86dd), IPDSCP.Is(8), IPProto.Is(17), UDPSrc.Is(53)},
		},
		"ICMP": {
			match10{wildcards: wildAll &^ (wildEthType | wildProto | wildSrcPort | wildDstPort), ethType: 0x800, proto: 1, srcPort: 8},
			Match{EthType.Is(0x800), IPProto.Is(1), ICMPv4Type.Is(8), ICMPv4Code.Is(0)},
		},
	} {
		out := wire{v10: true}
		test.old.walk(&out)
		var got Match
		var exact bool
		in := wire{buf: out.buf, decoding: true, v10: true}
		if got.walk10(&in, &exact, new(string)); in.err != nil || !reflect.DeepEqual(got, test.want) || exact != (test.old.wildcards == 0) {
			t.Errorf("%s: got %v, exact %t, %v\nwant %v", name, got, exact, in.err, test.want)
		}
	}
}

func TestVersion10ErrorNumbers(t *testing.T) {
	for code, want := range map[ErrorCode]uint32{
		ErrBadExperimenter: 1<<16 | 3, ErrActionOutPort: 2<<16 | 4, ErrSetFieldArgument: 2<<16 | 5,
		ErrTableFull: 3 << 16, ErrFlowOverlap: 3<<16 | 1, ErrFlowCommand: 3<<16 | 4, ErrMatchValue: 3<<16 | 5,
		ErrPortAddress: 4<<16 | 1, ErrQueueUnknown: 5<<16 | 1, ErrBadPort: 1<<16 | 5,
	} {
		if got := binary.BigEndian.Uint32(mustEncode(t, V10, &Error{Code: code})[headerLen:]); got != want {
			t.Errorf("%v: got %#x, want %#x", code, got, want)
		}
	}
}
