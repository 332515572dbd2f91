package flowtable_test

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	ft "pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func installRuleText(text string) (*ft.Snapshot, error) {
	file, err := ft.ParseRules("my.flows", text)
	if err != nil {
		return nil, err
	}
	tx := ft.NewCFT().Begin(0)
	defer tx.Abort()
	if err := file.Install(tx); err != nil {
		return nil, err
	}
	return tx.Commit(nil).Snapshot, nil
}

func TestRuleFileInstallsInAnyOrder(t *testing.T) {
	snapshot, err := installRuleText("\ufeff# Forwards\r\n\r\n" + `
		add ip,actions=meter:1,group:1   # needs what follows
		GROUP_ID=1,TYPE=FAST_FAILOVER,BUCKET=WATCH_GROUP:3,GROUP:2
		group add type=indirect,group_id=2,bucket=output:1
		group_id=3,type=all
		meter=1,pktps,band=type=drop,rate=10
	`)
	if err != nil {
		t.Fatal(err)
	}
	if snapshot.Len(0) != 1 || snapshot.Meter(1).Bands[0].Rate != 10 || snapshot.Group(1).Buckets[0].WatchGroup != 3 {
		t.Error("the tables do not hold the file")
	}
}

func TestRuleFileErrorsHaveTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"actions=1\n\n# note\nip,actions=bogus":                `my.flows:4: unknown action "bogus"`,
		"actions=1\nip,actions=group:9":                        "my.flows:2: ",
		"\ndelete ip":                                          "my.flows:2: a rule file only adds",
		"\ngroup_id=1,type=all,bucket=group:5":                 "my.flows:2: ",
		"group_id=1,type=all\ngroup_id=1,type=all":             "my.flows:2: group 1 is already defined on line 1",
		"meter=1,kbps\nmeter=1,kbps":                           "my.flows:2: meter 1 is already defined on line 1",
		"group_id=1,type=all,bucket=group:1":                   "my.flows:1: group 1 leads back to itself",
		"group_id=1,bucket=1":                                  "my.flows:1: a group needs group_id= and type=",
		"group_id=1,type=random":                               `my.flows:1: group type "random"`,
		"group_id=1,type=select,fields(ip_src)":                "my.flows:1: a select group always hashes",
		"group_id=1,type=all,selection_method=hash":            "my.flows:1: only a group of type=select",
		"group_id=1,type=select,selection_method=x":            `my.flows:1: selection_method "x"`,
		`mpls,actions=set_field:100-\>mpls_label`:              `my.flows:1: remove the backslash of \>`,
		`ip,actions=dec_ttl,\`:                                 "my.flows:1: remove the backslash at the end",
		`ovs-ofctl add-flow s1 ip,actions=1`:                   `my.flows:1: this is a shell command: remove "ovs-ofctl add-flow s1",`,
		`sudo ovs-ofctl add-flow -O OpenFlow13 S1 "actions=1"`: `my.flows:1: this is a shell command: remove "sudo ovs-ofctl add-flow -O OpenFlow13 S1",`,
		"ovs-ofctl del-flows s1":                               "my.flows:1: this is a shell command, and adds no rule",
		`"ip,actions=1"`:                                       "my.flows:1: remove the quotes",
		"nw_dst=198.18.0.1,actions=1":                          "my.flows:1: nw_dst needs a match on ip",
		"ipv4_dst=198.18.0.1,actions=1":                        "my.flows:1: ipv4_dst needs a match on ip",
		"nw_tos=4,actions=1":                                   "my.flows:1: nw_tos needs a match on ip",
		"ip,ct_state=-trk,actions=1":                           `my.flows:1: "ct_state" belongs to Open vSwitch's connection tracking`,
		"ip,actions=ct(commit,table=1)":                        `my.flows:1: "ct" belongs to Open vSwitch's connection tracking`,
		"reg0=1,actions=1":                                     `my.flows:1: "reg0" belongs to Open vSwitch's registers`,
		"actions=load:1->NXM_NX_REG3[0..3]":                    `my.flows:1: load: "nxm_nx_reg3" belongs to Open vSwitch's registers`,
		"actions=learn(table=1)":                               `my.flows:1: "learn" belongs to Open vSwitch's rules that learn`,
		"actions=set_field:198.18.0.1->tun_dst":                `my.flows:1: set_field: "tun_dst" belongs to Open vSwitch's tunnels`,
		"group_id=1,type=all,bucket=1,bucket=goto_table:1":     `my.flows:1: bucket 2: unknown action "goto_table"`,
		"actions=1\ntype=drop rate=1":                          "my.flows:2: a band must follow its meter",
		"meter=1 kbps bands=\ntype=drop":                       "my.flows:2: meter 1 has a band with a rate of 0",
		"meter=1,kbps,rate=1":                                  "my.flows:1: rate must follow the type",
		"meter=1,kbps,bands=type=drop,rate=1,burst_size=1":     "my.flows:1: burst_size needs the flag burst",
		"meter=1,kbps,bands=type=drop,rate=1,prec_level=1":     "my.flows:1: only a dscp_remark band",
		"meter=1,kbps,bands=type=drop,rate=1,rate=2":           "my.flows:1: rate is given twice",
		"meter=1,kbps,pktps,bands=type=drop,rate=1":            "my.flows:1: meter 1 cannot count both",
	} {
		if _, err := installRuleText(text); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	_, err := installRuleText("actions=group:9")
	if refusal, ok := errors.AsType[*ft.Error](err); !ok || refusal.Cause != ft.BadOutGroup {
		t.Errorf("%v has lost its cause", err)
	}
}

func TestPortNamesStandWhereNumbersDo(t *testing.T) {
	names := ft.PortNames{"p1": 1, "s1-Eth2": 2, "a,#(": 3, "all": 4, "10g": 5, "7": 6, "twin": 8, "TWIN": 9}
	named, err := names.ParseRules("f", `
		in_port=p1 actions=output:"s1-Eth2",P1,"a,#(",all,"all",10g,7,"7",enqueue:"s1-Eth2":3,write_actions(output:"a,#(") # "note
		group_id=1,type=ff,bucket=watch_port:"s1-Eth2",actions=output:p1
		group_id=2,type=select,selection_method=dp_hash,bucket=p1`)
	testenv.Check(t, err)
	numbered, err := ft.ParseRules("f", `
		in_port=1 actions=2,1,3,all,4,5,7,6,enqueue:2:3,write_actions(3)
		group_id=1,type=ff,bucket=watch_port:2,1
		group_id=2,type=select,bucket=1`)
	testenv.Check(t, err)
	if got, want := ruleFileText(named), ruleFileText(numbered); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if filter, err := names.ParseFilter("out_port=10g"); err != nil || filter.OutPort != 5 {
		t.Errorf("got %+v, %v", filter, err)
	}
	for text, want := range map[string]string{"in_port=p2": `no port is called "p2"; the ports are 10g, 7,`, "in_port=twin": "only in letter case"} {
		if _, err := names.ParseFilter(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func TestRuleTextJustPastItsLimits(t *testing.T) {
	line := func(size int) string { return "actions=1" + strings.Repeat(" ", size-len("actions=1")) }
	actions := func(n int) string { return "actions=" + strings.Repeat("1,", n) + "\n" }
	buckets := func(n int) string { return "group_id=1,type=all" + strings.Repeat(",bucket=1", n) }
	bands := func(n int) string { return "meter=1,kbps,bands=" + strings.Repeat("type=drop,rate=1,", n) }
	if _, err := ft.ParseRules("f", strings.Join([]string{line(ft.MaxLineBytes), actions(ft.MaxActions), buckets(ft.MaxBuckets), bands(ft.MaxBands)}, "\n")); err != nil {
		t.Errorf("at the limits: %v", err)
	}
	for name, c := range map[string]struct {
		limit int
		text  func(int) string
	}{
		"line":        {ft.MaxLineBytes, line},
		"actions":     {ft.MaxActions, actions},
		"buckets":     {ft.MaxBuckets, buckets},
		"bands":       {ft.MaxBands, bands},
		"rules":       {ft.MaxRules, func(n int) string { return strings.Repeat(actions(1), n) }},
		"groups":      {ft.MaxGroups, func(n int) string { return strings.Repeat(buckets(1)+"\n", n) }},
		"meters":      {ft.MaxMeters, func(n int) string { return strings.Repeat(bands(1)+"\n", n) }},
		"file":        {ft.MaxFileBytes, func(n int) string { return strings.Repeat("\n", n) }},
		"all actions": {ft.MaxFileActions, func(n int) string { return strings.Repeat(actions(1000), n/1000) + actions(n%1000) }},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && c.limit > ft.MaxLineBytes {
				t.Skip("takes hundreds of megabytes")
			}
			testenv.Capped(t, 700, 20*time.Second, func() {
				if _, err := ft.ParseRules("f", c.text(c.limit+1)); err == nil || !strings.Contains(err.Error(), fmt.Sprint("limit of ", c.limit)) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

func TestRulesOfTheManualInstall(t *testing.T) {
	page, err := os.ReadFile(testenv.Root(t, "docs", "rules.md"))
	if err != nil {
		t.Fatal(err)
	}
	blocks := regexp.MustCompile("(?s)```flows\n(.*?)```").FindAllSubmatch(page, -1)
	if len(blocks) == 0 {
		t.Fatal("the page has no examples")
	}
	for _, block := range blocks {
		if _, err := installRuleText(string(block[1])); err != nil {
			t.Errorf("%v\n%s", err, block[1])
		}
	}
}

func ExampleParseRule() {
	rule, err := ft.ParseRule("IP, NW_DST=198.19.0.0/255.255.0.0 actions=set_queue:0x1f00000a,push_mpls:0x8847,set_mpls_label:100,2")
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println(&rule.Match)
	fmt.Println(rule.Instructions)
	// Output:
	// ip,nw_dst=198.19.0.0/16
	// insert_flow(idle_timeout=10),push_mpls:0x8847,set_field:100->mpls_label,output:2
}
