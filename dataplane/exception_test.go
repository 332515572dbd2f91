package dataplane

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/internal/testenv"
)

func TestEachExceptionHasItsCause(t *testing.T) {
	ttl := uint8(1)
	for cause, c := range map[string]struct {
		actions string
		frame   testFrame
	}{
		"":           {"output:2", testFrame{}},
		"controller": {"CONTROLLER:64", testFrame{}},
		"copies":     {"output:2,output:3", testFrame{}},
		"meter":      {"meter:1,output:2", testFrame{}},
		"ttl":        {"dec_ttl,output:2", testFrame{ttl: &ttl}},
		"mtu":        {"output:2", testFrame{payload: make([]byte, 1473)}},
		"header":     {"output:2", testFrame{options: true}},
		"action":     {"push_vlan:0x8100,output:2", testFrame{vlans: []uint16{1, 2}}},
		"egress":     {"output:9", testFrame{}},
		"size":       {strings.Repeat("mod_nw_ttl:9,", 64) + "output:2", testFrame{}},
	} {
		t.Run(cause, func(t *testing.T) {
			s := newFastSwitch(t, Config{MaxFlows: 1}, "meter=1,pktps,band=type=drop,rate=100", "in_port=1,ip,actions="+c.actions)
			trace, err := s.Trace(1, c.frame.bytes())
			testenv.Check(t, err)
			expect(t, "exceptions after a trace", nonZero(s.Exceptions()), map[string]uint64{})
			if _, got := s.offer(1, c.frame.bytes()); fastpath.Causes[got].Name != cause || trace.WhyUserspace != fastpath.Causes[got].Description {
				t.Errorf("the cause is %q, and the trace said %q", fastpath.Causes[got].Name, trace.WhyUserspace)
			}
		})
	}
}

func TestATableOfTooManyMasksRunsInUserspace(t *testing.T) {
	var log strings.Builder
	rules := []string{"priority=999,udp,tp_dst=10,actions=output:3", "priority=1,actions=output:2"}
	for mask := 1; mask <= fastpath.MaxMasks+1; mask++ {
		rules = append(rules, fmt.Sprintf("priority=9,udp,tp_src=%d/%d,actions=drop", 2*mask, 2*mask))
	}
	s := newFastSwitch(t, Config{MaxFlows: 1, Logger: slog.New(slog.NewTextHandler(&log, nil))}, rules...)
	got := []string{portsOf(s.sendOne(1, testFrame{dstPort: 1}.bytes())), portsOf(s.sendOne(1, testFrame{}.bytes()))}
	expect(t, "ports", got, []string{"[3]", "[2]"})
	expect(t, "exceptions", nonZero(s.Exceptions()), map[string]uint64{"size": 1})
	testenv.WantText(t, log.String(), "more masks than the kernel tries", "table=0")
}

func TestKernelMemoryGrowsWithTheRules(t *testing.T) {
	const count = 40_000 // several segments
	s := newFastSwitch(t, Config{MaxFlows: 1})
	rules := make([]string, count)
	for i := range rules {
		rules[i] = fmt.Sprintf("udp,tp_src=%d,actions=output:%d", i, 2+i%3)
	}
	mustInstall(t, s.Switch, rules...)
	for i := 0; i < count; i += 997 {
		if out, cause := s.offer(1, testFrame{srcPort: uint16(i)}.bytes()); cause != 0 || len(out[uint32(2+i%3)]) != 1 {
			t.Fatalf("rule %d: cause %d, ports %s", i, cause, portsOf(out))
		}
	}
}
