package rulefile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func newSwitch(t *testing.T) *dataplane.Switch {
	sw, err := dataplane.New(dataplane.Config{Manual: true, MaxFlows: 100})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { sw.Close() })
	return sw
}

func parse(t *testing.T, lines ...string) *flowtable.RuleFile {
	t.Helper()
	file, err := flowtable.ParseRules("f", strings.Join(lines, "\n"))
	if err != nil {
		t.Fatal(err)
	}
	return file
}

func expectInstalled(t *testing.T, sw *dataplane.Switch, want ...string) {
	t.Helper()
	var got []string
	rules := sw.Rules()
	for rule := range rules.Rules(flowtable.Filter{Table: flowtable.AllTables}) {
		got = append(got, rule.String())
	}
	for group := range rules.Groups() {
		got = append(got, group.String())
	}
	for meter := range rules.Meters() {
		got = append(got, meter.String())
	}
	slices.Sort(got)
	if diff := cmp.Diff(slices.Sorted(slices.Values(want)), got); diff != "" {
		t.Errorf("installed (-want +got):\n%s", diff)
	}
}

const (
	group1     = "group_id=1,type=indirect,bucket=actions=output:2"
	group2     = "group_id=2,type=indirect,bucket=actions=group:1"
	group3     = "group_id=3,type=indirect,bucket=actions=group:2"
	meter1     = "meter=1,kbps,bands=type=drop,rate=100000"
	viaGroup   = "udp,actions=meter:1,insert_flow,group:3"
	plain      = "priority=5,arp,actions=output:2"
	noOverlap  = "check_overlap,priority=7,tcp,actions=output:2"
	fromOthers = "priority=9,ipv6,actions=drop"
)

var original = []string{group1, group2, group3, meter1, viaGroup, plain, noOverlap}

func TestReloadKeepsCountersPinnedFlowsAndOthersRules(t *testing.T) {
	sw := newSwitch(t)
	loaded, err := Reload(sw, parse(t, original...), nil)
	if err := errors.Join(err, Add(sw, parse(t, fromOthers))); err != nil {
		t.Fatal(err)
	}
	port, err := sw.AddMemoryPort(1, "in")
	if err != nil {
		t.Fatal(err)
	}
	port.Send(dataplane.BuildFrame(&flowtable.Header{EthType: 0x0800, IPProto: 17}))
	sw.Step(0)

	// Group 2 stops leading to group 1, which goes.
	changed := []string{"group_id=2,type=indirect,bucket=actions=output:3", group3, meter1, viaGroup, noOverlap}
	if loaded, err = Reload(sw, parse(t, changed...), loaded); err != nil {
		t.Fatal(err)
	}
	expectInstalled(t, sw, append(changed, fromOthers)...)
	var packets uint64
	for rule := range sw.Rules().Rules(flowtable.Filter{Table: 0}) {
		packets += rule.Stats().Packets
	}
	if pinned := sw.Tables()[flowtable.NumTables].Active; pinned != 1 || packets != 1 {
		t.Errorf("%d flows are pinned and the rules count %d packets; want 1 and 1", pinned, packets)
	}

	if _, err := Reload(sw, parse(t), loaded); err != nil {
		t.Fatal(err)
	}
	expectInstalled(t, sw, fromOthers)
}

func TestReplaceLeavesOnlyTheFile(t *testing.T) {
	sw := newSwitch(t)
	if err := errors.Join(Add(sw, parse(t, original...)), Add(sw, parse(t, fromOthers)), Replace(sw, parse(t, plain))); err != nil {
		t.Fatal(err)
	}
	expectInstalled(t, sw, plain)
}

func TestABadFileChangesNothing(t *testing.T) {
	sw := newSwitch(t)
	if err := Add(sw, parse(t, original...)); err != nil {
		t.Fatal(err)
	}
	for want, lines := range map[string][]string{
		"f:2: ": {fromOthers, "ip,actions=group:9"},
		"f:1: ": {"ip,actions=group:1"}, // The switch has that group, but the file would remove it.
		"f:3: ": {fromOthers, plain, "ip,actions=meter:1,output:1"},
		"group": {group2},
	} {
		if err := Replace(sw, parse(t, lines...)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", lines, err, want)
		}
		expectInstalled(t, sw, original...)
	}
}

func TestReplacingALargeFileTakesLinearTime(t *testing.T) {
	const rules = 50_000
	testenv.Capped(t, 400, 20*time.Second, func() {
		sw := newSwitch(t)
		for network := range 2 {
			lines := make([]string, rules)
			for i := range lines {
				lines[i] = fmt.Sprintf("ip,nw_dst=198.%d.%d.%d,actions=output:1", 18+network, i>>8, i&255)
			}
			if err := Replace(sw, parse(t, lines...)); err != nil || sw.Rules().Len(0) != rules {
				t.Fatalf("%d rules, %v", sw.Rules().Len(0), err)
			}
		}
	})
}

func TestAFilePastTheSizeLimitIsNotRead(t *testing.T) {
	testenv.Capped(t, 50, 5*time.Second, func() {
		path := filepath.Join(t.TempDir(), "large")
		if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, flowtable.MaxFileBytes+1)); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path, nil); err == nil || !strings.Contains(err.Error(), "larger than the limit") {
			t.Errorf("got %v", err)
		}
	})
}
