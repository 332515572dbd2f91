package dataplane

import (
	"strings"
	"testing"
)

func TestPushesPastTheHeadroomAreCounted(t *testing.T) {
	const labels = 64
	for pushes, drops := range map[int]map[string]uint64{labels: {}, labels + 1: {"no_headroom": 1}} {
		s := newManualSwitch(t, Config{MaxFlows: 10}, "actions="+strings.Repeat("push_mpls:0x8847,", pushes)+"output:2")
		expect(t, "frames sent", len(s.send(1, testFrame{}.bytes())[2]), 1-len(drops))
		expect(t, "drops", nonZero(s.Drops()), drops)
	}
}
