package dataplane

import (
	"encoding/binary"
	"fmt"
	"testing"
)

// BenchmarkPipeline times the pipeline and the engine without the kernel, on memory ports.
func BenchmarkPipeline(b *testing.B) {
	const flows = 1000
	rules := []string{ingressRule(100, 2, 600), "ipv6,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2"}
	for label := 16; label < 16+flows; label++ {
		rules = append(rules, fmt.Sprintf("mpls,mpls_label=%d,actions=dec_mpls_ttl,set_field:%d->mpls_label,output:2", label, label+flows))
	}
	for name, frame := range map[string]func(n int) testFrame{
		"pe":    func(n int) testFrame { return testFrame{srcPort: uint16(n)} },
		"pe6":   func(n int) testFrame { return testFrame{srcPort: uint16(n), ipv6: true} },
		"p":     func(n int) testFrame { return testFrame{}.labelled(uint32(16 + n)) },
		"churn": func(int) testFrame { return testFrame{} },
	} {
		b.Run(name, func(b *testing.B) {
			s := newManualSwitch(b, Config{MaxFlows: min(b.N+flows, 4_000_000)}, rules...)
			var frames [flows][]byte
			for n := range frames {
				frames[n] = frame(n).bytes()
			}
			sent, churn := 0, name == "churn"
			s.ports[1].SetUnfinishedChecksums(true)
			s.ports[2].SetSink(func([]byte) {})
			b.ResetTimer()
			s.ports[1].SetSource(func() []byte {
				if sent++; sent > b.N {
					return nil
				}
				if churn {
					const transportAt = 34
					binary.BigEndian.PutUint32(frames[sent%flows][transportAt:], uint32(sent))
				}
				return frames[sent%flows]
			})
			s.Step(0)
		})
	}
}
