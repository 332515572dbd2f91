package traffic

import (
	"bytes"
	"math"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/flowtable"
)

// recomputed returns the frame as gopacket would write it, with fresh lengths and checksums.
func recomputed(t *testing.T, frame []byte) []byte {
	t.Helper()
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	udp, ok := packet.TransportLayer().(*layers.UDP)
	if !ok {
		t.Fatalf("not UDP: %v", packet)
	}
	buffer := gopacket.NewSerializeBuffer()
	must(udp.SetNetworkLayerForChecksum(packet.NetworkLayer()))
	must(gopacket.SerializePacket(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, packet))
	return buffer.Bytes()
}

func TestFramesOfAnyFlowAreValidAndDistinct(t *testing.T) {
	for _, spec := range []Spec{{Workload: PE}, {Workload: PE, IPv6: true}, {Workload: P}, {Workload: Egress, IPv6: true}} {
		for _, size := range []Size{spec.smallest(), 101, MaxSize} {
			seen := map[string]bool{}
			for _, flow := range []uint32{0, 1, 255, 256, 65535, 65536, MaxLabels - 1} {
				frame := spec.Frame(flow, size)
				seen[string(frame)] = true
				Stamp(frame, 0x12345678*flow)
				want := int(size)
				if spec.Workload.Labelled() {
					want += labelBytes
				}
				if len(frame) != want || !bytes.Equal(frame, recomputed(t, frame)) {
					t.Errorf("%+v, flow %d: wrong length or checksum in %x", spec, flow, frame)
				}
			}
			if len(seen) != 7 {
				t.Errorf("%+v: 7 flows gave %d different frames", spec, len(seen))
			}
		}
	}
}

func TestIMIX(t *testing.T) {
	count := map[int]int{}
	for _, frame := range (Spec{Workload: PE, Size: IMIX}).Frames(24, func() uint32 { return 0 }) {
		count[len(frame)]++
	}
	if count[60] != 14 || count[590] != 8 || count[1514] != 2 {
		t.Errorf("sizes: %v", count)
	}
}

func TestZipfFollowsItsLaw(t *testing.T) {
	const flows, draws = 100_000, 1_000_000
	next, hits := Spec{Workload: PE, Flows: flows, Zipf: true}.Order(1), make([]int, flows)
	for range draws {
		hits[next()]++
	}
	var total, want, got float64
	for rank := range flows {
		total += 1 / float64(rank+1)
	}
	for rank := range uint64(flows) {
		want += 1 / float64(rank+1) / total
		got += float64(hits[rank*zipfScatter%flows]) / draws
		if math.Abs(got-want) > 0.005 {
			t.Fatalf("the first %d ranks have a share of %.4f, want %.4f", rank+1, got, want)
		}
	}
}

func TestOrderStaysWithinItsFlows(t *testing.T) {
	for _, spec := range []Spec{{Workload: PE}, {Workload: PE, Zipf: true}, {Workload: Churn}} {
		for _, spec.Flows = range []int{1, 2, 7} {
			next, seen := spec.Order(1), map[uint32]bool{}
			for range 1000 {
				seen[next()] = true
			}
			if len(seen) != spec.Flows || !seen[0] || !seen[uint32(spec.Flows-1)] {
				t.Errorf("%+v gave the flows %v", spec, seen)
			}
		}
	}
}

func TestTheLargestRuleSetsParse(t *testing.T) {
	for spec, want := range map[Spec]int{
		{Workload: PE, Flows: MaxFlows, IPv6: true}: prefixes,
		{Workload: P, Flows: MaxLabels}:             MaxLabels,
	} {
		file, err := flowtable.ParseRules("rules", spec.Rules(InsertFlow))
		if err != nil || len(file.Rules) != want {
			t.Errorf("%+v: error %v, or not %d rules", spec, err, want)
		}
	}
}

func TestValidate(t *testing.T) {
	for spec, want := range map[Spec]string{
		{Workload: PE, Flows: MaxFlows, Size: MaxSize}:              "",
		{Workload: P, Flows: MaxLabels, Size: IMIX}:                 "",
		{Workload: PE, Flows: 1, Size: MinSizeIPv6, IPv6: true}:     "",
		{Workload: "edge", Flows: 1}:                                "unknown workload",
		{Workload: PE}:                                              "1 to 10000000 flows",
		{Workload: PE, Flows: MaxFlows + 1}:                         "1 to 10000000 flows",
		{Workload: Egress, Flows: MaxLabels + 1}:                    "1 to 100000 flows",
		{Workload: PE, Flows: 1, Size: MinSize - 1}:                 "60 to 1514",
		{Workload: PE, Flows: 1, Size: MaxSize + 1}:                 "60 to 1514",
		{Workload: PE, Flows: 1, Size: MinSizeIPv6 - 1, IPv6: true}: "74 to 1514",
		{Workload: Churn, Flows: 1, Zipf: true}:                     "no Zipf form",
	} {
		if err := spec.Validate(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", spec, err, want)
		}
	}
}
