package flowtable_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	ft "pepswitch/flowtable"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

func ofctlOutput(t *testing.T, args ...string) string {
	t.Helper()
	command := exec.Command(testenv.NeedTool(t, "ovs-ofctl"), args...)
	var complaints strings.Builder
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("ovs-ofctl %s: %v\n%s", strings.Join(args, " "), err, &complaints)
	}
	return string(output)
}

func writeRuleText(t *testing.T, rules []ft.Rule) string {
	path := filepath.Join(t.TempDir(), "rules")
	if err := os.WriteFile(path, []byte(ruleFileText(&ft.RuleFile{Rules: rules})), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func readRuleText(t *testing.T, text string) *ft.RuleFile {
	t.Helper()
	file, err := ft.ParseRules("text", text)
	if err != nil {
		t.Fatalf("%v\n%.2000s", err, text)
	}
	return file
}

// sameRulesForOVS allows for Open vSwitch leaving out full and empty masks.
func sameRulesForOVS(t *testing.T, got, want []ft.Rule) {
	t.Helper()
	if len(got) != len(want) {
		t.Fatalf("got %d rules, want %d", len(got), len(want))
	}
	for i := range got {
		if got[i].Match.Equivalent(&want[i].Match) {
			got[i].Match = want[i].Match
		}
		sameRuleText(t, got[i], want[i])
	}
}

func TestOfctlReadsPrintedRulesAlike(t *testing.T) {
	want := sampleRules(1500, true)
	output := ofctlOutput(t, "-O", "OpenFlow13", "parse-flows", writeRuleText(t, want))
	// It prints each rule as a FLOW_MOD, with short names for the timeouts.
	var lines []string
	for line := range strings.Lines(strings.NewReplacer(" idle:", " idle_timeout:", " hard:", " hard_timeout:").Replace(output)) {
		if _, rule, ok := strings.Cut(line, "): "); ok {
			lines = append(lines, rule)
		}
	}
	sameRulesForOVS(t, readRuleText(t, strings.Join(lines, "")).Rules, want)
}

func TestOfctlReadsPrintedGroupsAlike(t *testing.T) {
	generator := rapid.Custom(func(t *rapid.T) ft.Group { return textRules{t, true}.group() })
	for seed := range 30 {
		want := generator.Example(seed)
		_, text, _ := strings.Cut(ofctlOutput(t, "-O", "OpenFlow13", "parse-group", want.String()), " ADD ")
		if got, err := ft.ParseGroup(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s comes back as %s: %v", &want, text, err)
		}
	}
}

func TestDumpsOfOpenVSwitchLoad(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ovs-vswitchd")
	ovs, err := netlab.StartOVS(netlabtest.Namespace(t), netlab.OVSConfig{Dir: t.TempDir()})
	testenv.Check(t, err)
	defer ovs.Close()
	testenv.Check(t, ovs.AddBridge("br0", "protocols=OpenFlow10,OpenFlow13"))
	ofctl := func(version, command string, args ...string) string {
		return ofctlOutput(t, append([]string{"-O", "OpenFlow" + version, command, "unix:" + ovs.Socket("br0")}, args...)...)
	}

	want := readRuleText(t, `
		meter=1,kbps,burst,stats,bands=type=drop,rate=1000,burst_size=100,type=drop,rate=2000,burst_size=200
		group_id=1,type=select,bucket=weight:2,output:1,bucket=output:2`)
	ofctl("13", "add-meter", want.Meters[0].String())
	ofctl("13", "add-group", want.Groups[0].String())
	want.Rules = sampleRules(600, true) // enough for a reply in several parts
	for i := range want.Rules {
		r := &want.Rules[i]
		r.Priority, r.IdleTimeout, r.HardTimeout, r.Flags = uint16(i), r.IdleTimeout|1024, 0, r.Flags&ft.SendFlowRemoved
		in := &r.Instructions
		in.HasMetadata, in.Metadata, in.MetadataMask = false, 0, 0 // ovs-ofctl cannot decode it before a goto in OpenFlow 1.0
	}
	ofctl("13", "add-flows", writeRuleText(t, want.Rules))
	byPriority := func(rules []ft.Rule) []ft.Rule {
		return slices.SortedFunc(slices.Values(rules), func(a, b ft.Rule) int { return int(a.Priority) - int(b.Priority) })
	}

	got := readRuleText(t, ofctl("13", "dump-flows")+ofctl("13", "dump-groups")+ofctl("13", "dump-meters"))
	sameRulesForOVS(t, byPriority(got.Rules), want.Rules)
	if !reflect.DeepEqual(got.Groups, want.Groups) || !reflect.DeepEqual(got.Meters, want.Meters) {
		t.Errorf("got %s", ruleFileText(&ft.RuleFile{Groups: got.Groups, Meters: got.Meters}))
	}

	// OpenFlow 1.0 cannot tell every instruction, so there the matches, gotos and edits of fields must agree.
	for i := range want.Rules {
		r := &want.Rules[i]
		r.Flags, r.Instructions = 0, ft.Instructions{Goto: r.Instructions.Goto, Apply: append(slices.DeleteFunc(r.Instructions.Apply, func(a ft.Action) bool {
			return a.Type != ft.SetField || a.Field == ft.VLANVID || a.Field == ft.VLANPCP
		}), ft.Action{Type: ft.Output, Arg: 1})}
	}
	if all := readRuleText(t, ofctl("10", "dump-flows")); len(all.Rules) != len(want.Rules) {
		t.Errorf("OpenFlow 1.0 gives %d rules", len(all.Rules))
	}
	ofctl("13", "add-flows", writeRuleText(t, want.Rules))
	sameRulesForOVS(t, byPriority(readRuleText(t, ofctl("10", "dump-flows")).Rules), want.Rules)
}
