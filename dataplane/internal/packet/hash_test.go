package packet_test

import (
	"testing"

	"github.com/google/gopacket/layers"

	ft "pepswitch/flowtable"
)

func TestHashSpreadsOnEachField(t *testing.T) {
	const flows, buckets = 1000, 4
	wrappings := map[string][]ft.Action{
		"plain":      nil,
		"two labels": {{Type: ft.PushMPLS, Arg: 0x8847}, {Type: ft.PushMPLS, Arg: 0x8847}},
		"PBB":        {{Type: ft.PushPBB, Arg: 0x88e7}, set(ft.EthSrc, 1), set(ft.EthDst, 2)},
	}
	for f, m := range map[ft.Field]*model{
		ft.EthSrc: sample(0x0800, 6, 30), ft.EthDst: sample(0x88b5, 0, 50),
		ft.IPv4Src: sample(0x0800, 1, 30), ft.IPv4Dst: sample(0x0800, 6, 30),
		ft.IPv6Src: sample(0x86dd, 6, 30), ft.IPv6Dst: sample(0x86dd, 58, 30),
		ft.TCPSrc: sample(0x0800, 6, 30), ft.UDPDst: sample(0x86dd, 17, 30), ft.SCTPSrc: sample(0x0800, 132, 30),
		ft.ARPSPA: sample(0x0806, 0, 30), ft.ARPTPA: sample(0x0806, 0, 30), ft.ARPSHA: sample(0x0806, 0, 30), ft.ARPTHA: sample(0x0806, 0, 30),
	} {
		for name, wrapping := range wrappings {
			var low, high [buckets]int
			frame := m.frame(t)
			for i := range uint64(flows) {
				p := parse(t, frame)
				apply(t, p, set(f, i))
				apply(t, p, wrapping...)
				low[p.Hash(1)>>32%buckets]++ // a group draws by the high half
				high[p.Hash(1)>>62]++
			}
			for _, n := range append(low[:], high[:]...) {
				if n < 190 || n > 310 { // over four standard deviations
					t.Errorf("%v, %s: spread as %v and %v", f, name, low, high)
				}
			}
		}
	}
}

func TestHashIgnoresWhatVariesWithinAFlow(t *testing.T) {
	for _, ethType := range []uint16{0x0800, 0x86dd} {
		m := sample(ethType, 6, 30)
		m.tags, m.labels = []tag{{0x8100, 10, 0}}, []layers.MPLS{{Label: 100, TTL: 64}}
		want := parse(t, m.frame(t)).Hash(1)

		m.tags[0].priority, m.labels[0].TTL, m.labels[0].TrafficClass, m.ttl, m.payload = 3, 9, 2, 9, make([]byte, 99)
		m.fields[ft.IPECN].Lo, m.fields[ft.IPDSCP].Lo, m.fields[ft.IPv6FlowLabel].Lo = 3, 10, 5
		if p := parse(t, m.frame(t)); p.Hash(1) != want || p.Hash(2) == want {
			t.Errorf("hashes %x and, with another seed, %x; the flow has %x", p.Hash(1), p.Hash(2), want)
		}
	}
}
