package mpls_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"pgregory.net/rapid"

	"pepswitch/mpls"
)

func TestEntryAgreesWithGopacket(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		label, tc := rapid.Uint32().Draw(t, "label"), rapid.Uint8().Draw(t, "tc")
		want := layers.MPLS{
			Label: label & mpls.MaxLabel, TrafficClass: tc & 7,
			StackBottom: rapid.Bool().Draw(t, "bottom"), TTL: rapid.Uint8().Draw(t, "ttl"),
		}
		wire := gopacket.NewSerializeBuffer()
		if err := want.SerializeTo(wire, gopacket.SerializeOptions{}); err != nil {
			t.Fatal(err)
		}
		e := mpls.Entry(rapid.Uint32().Draw(t, "before")).WithTTL(want.TTL).WithBottom(want.StackBottom).WithLabel(label).WithTC(tc)
		if e != mpls.Top(wire.Bytes()) || e.Label() != want.Label || e.TC() != want.TrafficClass || e.Bottom() != want.StackBottom || e.TTL() != want.TTL {
			t.Fatalf("got %v, want %+v", e, want)
		}
	})
}

func TestPushAndPopKeepTheLinkHeader(t *testing.T) {
	addresses := []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}
	for _, tags := range [][]byte{nil, {0x81, 0, 0, 10}, {0x88, 0xa8, 0, 20, 0x81, 0, 0, 10}} {
		headerLen := 14 + len(tags)
		frame := slices.Concat(addresses, tags, []byte{8, 0, 0xaa})
		buf := append(make([]byte, 2*mpls.EntrySize), frame...)

		mpls.Push(buf[mpls.EntrySize:], headerLen, mpls.EthTypeUnicast, mpls.NewEntry(16, 9))
		mpls.Push(buf, headerLen, mpls.EthTypeMulticast, mpls.NewEntry(256, 8).WithBottom(true))
		if want := slices.Concat(addresses, tags, []byte{0x88, 0x48, 0, 0x10, 0, 8, 0, 1, 1, 9, 0xaa}); !bytes.Equal(buf, want) {
			t.Errorf("pushed: got %x, want %x", buf, want)
		}
		if got := mpls.Pop(mpls.Pop(buf, headerLen, mpls.EthTypeUnicast), headerLen, 0x0800); !bytes.Equal(got, frame) {
			t.Errorf("popped: got %x, want %x", got, frame)
		}
	}
}

func TestDecrementTTLStopsAtOne(t *testing.T) {
	for ttl, want := range map[byte]byte{0: 0, 1: 1, 2: 1, 255: 254} {
		stack := []byte{0, 1, 1, ttl}
		if ok := mpls.DecrementTTL(stack); ok != (ttl > 1) || !bytes.Equal(stack, []byte{0, 1, 1, want}) {
			t.Errorf("TTL %d: got %t and %x", ttl, ok, stack)
		}
	}
}

func TestDepthOfAStackThatIsCutShort(t *testing.T) {
	stack := []byte{0, 1, 0, 64, 0, 1, 1, 64}
	for n := range len(stack) {
		if depth, ok := mpls.Depth(stack[:n]); ok {
			t.Errorf("%d bytes have depth %d", n, depth)
		}
	}
}
