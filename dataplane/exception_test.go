package dataplane

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/heap"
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

// manyRules installs enough for several segments of memory, and tries some of them.
func manyRules(t *testing.T, s *fastSwitch) {
	const count = 40_000
	rules := make([]string, count)
	for i := range rules {
		rules[i] = fmt.Sprintf("udp,tp_src=%d,actions=output:%d", i, 2+i%3)
	}
	mustInstall(t, s.Switch, rules...)
	for i := 0; i < count; i += 997 {
		expect(t, "ports", []string{portsOf(s.sendOne(1, testFrame{srcPort: uint16(i)}.bytes()))}, []string{fmt.Sprint([]int{2 + i%3})})
	}
}

func TestKernelMemoryGrowsWithTheRules(t *testing.T) {
	s := newFastSwitch(t, Config{MaxFlows: 1})
	manyRules(t, s)
	expect(t, "exceptions", nonZero(s.Exceptions()), map[string]uint64{})
}

// smallKernel reaches the limit after one segment.
type smallKernel struct{ *fastpath.Path }

func (k smallKernel) Segment(number int) *heap.Segment {
	if number > 0 {
		number += 1 << 10
	}
	return k.Path.Segment(number)
}

func TestRulesPastTheKernelsMemoryRunInUserspace(t *testing.T) {
	var log strings.Builder
	s := newFastSwitch(t, Config{MaxFlows: 1, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	s.tables = compiled.New(s.cft.Snapshot(), smallKernel{s.fast})
	manyRules(t, s)
	if nonZero(s.Exceptions())["size"] == 0 || strings.Count(log.String(), "their limit") != 1 {
		t.Errorf("exceptions: %v; log: %s", nonZero(s.Exceptions()), &log)
	}
}

func TestAGroupPastTheKernelsLimitsRunsInUserspace(t *testing.T) {
	watching := func(ports int) (groups string) {
		for port := range ports {
			groups += fmt.Sprintf(",bucket=watch_port:%d,output:2", 2+port)
		}
		return "group_id=2,type=ff" + groups + "\ngroup_id=1,type=ff,bucket=watch_group:2,output:2"
	}
	for groups, exceptions := range map[string]map[string]uint64{
		"group_id=1,type=select" + strings.Repeat(",bucket=output:2", 64): {},
		"group_id=1,type=select" + strings.Repeat(",bucket=output:2", 65): {"size": 1},
		watching(8): {},
		watching(9): {"size": 1},
	} {
		s := newFastSwitch(t, Config{MaxFlows: 1}, groups, "actions=group:1")
		expect(t, "ports", []string{portsOf(s.sendOne(1, testFrame{}.bytes()))}, []string{"[2]"})
		expect(t, "exceptions", nonZero(s.Exceptions()), exceptions)
	}
}
