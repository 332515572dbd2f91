package flowtable_test

import (
	"strings"
	"testing"

	"pepswitch/flowtable"
)

func TestRuleTextMeansWhatItSays(t *testing.T) {
	got, err := flowtable.ParseRule("table=1,priority=7,cookie=0x2a,idle_timeout=3,hard_timeout=4,send_flow_rem,tcp,nw_dst=198.19.7.7/16,tp_dst=80," +
		"actions=meter:9,insert_flow(idle_timeout=10),push_mpls:0x8847,set_field:100->mpls_label,output:2,write_metadata:1/3,goto_table:2")
	if err != nil {
		t.Fatal(err)
	}
	packet := flowtable.Header{EthType: 0x0800, IPProto: 6, IPv4Dst: 0xc613ff01, DstPort: 80}
	other := packet
	other.IPv4Dst = 0xc612ff01
	if !got.Match.Matches(&packet) || got.Match.Matches(&other) {
		t.Errorf("the match is %v", &got.Match)
	}
	sameRuleText(t, got, flowtable.Rule{
		Table: 1, Priority: 7, Cookie: 42, IdleTimeout: 3, HardTimeout: 4, Flags: flowtable.SendFlowRemoved, Match: got.Match,
		Instructions: flowtable.Instructions{Meter: 9, HasMetadata: true, Metadata: 1, MetadataMask: 3, Goto: 2, Apply: []flowtable.Action{
			{Type: flowtable.SetQueue, Arg: 0x1f00000a},
			{Type: flowtable.PushMPLS, Arg: 0x8847},
			{Type: flowtable.SetField, Field: flowtable.MPLSLabel, Value: flowtable.Value{Lo: 100}},
			{Type: flowtable.Output, Arg: 2},
		}},
	})
}

func TestOtherWaysToWriteARule(t *testing.T) {
	for text, want := range map[string]string{
		"actions=":                              "actions=drop",
		"\tIP, NW_DST=198.19.0.1\tACTION=2 # x": "ip,nw_dst=198.19.0.1,actions=output:2",

		"tp_dst=80,nw_proto=6,eth_type=0x800,ip,tcp actions=":      "tcp,tp_dst=80,actions=drop",
		"ipv6,ip_proto=17,udp_src=0x10/0xf0,ipv6_src=*,actions=":   "udp6,tp_src=0x10/0xf0,actions=drop",
		"nw_src=198.18.0.1,nw_proto=2,arp,actions=":                "arp,arp_op=2,arp_spa=198.18.0.1,actions=drop",
		"icmp6,icmp_type=135,nd_sll=2:0:0:0:0:A,actions=":          "icmp6,icmpv6_type=135,nd_sll=02:00:00:00:00:0a,actions=drop",
		"icmp,tp_src=3,icmpv4_code=4,actions=":                     "icmp,icmp_type=3,icmp_code=4,actions=drop",
		"ip,nw_tos=184,ipv4_src=198.18.1.1/255.255.0.0,actions=":   "ip,ip_dscp=46,nw_src=198.18.0.0/16,actions=drop",
		"ip,nw_dst=198.19.0.1/255.0.0.255,priority=010,actions=":   "priority=8,ip,nw_dst=198.0.0.1/255.0.0.255,actions=drop",
		"ip6,ipv6_dst=2001:DB8::FFFF/116,ipv6_exthdr=4/4,actions=": "ipv6,ipv6_dst=2001:db8::f000/116,ipv6_exthdr=0x4/0x4,actions=drop",
		"in_port=65533,tunnel_id=5,eth_type=0x88cc,actions=":       "in_port=CONTROLLER,dl_type=0x88cc,tun_id=0x5,actions=drop",

		"vlan_vid=100,actions=":      "dl_vlan=100,actions=drop",
		"vlan_vid=0x1064,actions=":   "dl_vlan=100,actions=drop",
		"vlan_tci=0x7064,actions=":   "dl_vlan=100,dl_vlan_pcp=3,actions=drop",
		"dl_vlan=0xffff,actions=":    "vlan_tci=0x0000/0x1fff,actions=drop",
		"vlan_tci=0,actions=":        "vlan_tci=0x0000/0x1fff,actions=drop",
		"vlan_tci=0/0x1000,actions=": "vlan_vid=0x0/0x1000,actions=drop",
		"vlan_pcp=3,actions=":        "vlan_vid=0x1000/0x1000,dl_vlan_pcp=3,actions=drop",
	} {
		checkPrintsAs(t, text, want)
	}
}

func TestOtherWaysToWriteAnAction(t *testing.T) {
	for text, want := range map[string]string{
		"1 output(2),output=3,in_port,output:flood,65532":   "output:1,output:2,output:3,IN_PORT,FLOOD,ALL",
		"controller,CONTROLLER:64,controller(max_len=0)":    "CONTROLLER:65535,CONTROLLER:64,CONTROLLER:0",
		"enqueue:1:2,set_queue:3,4,pop_queue":               "set_queue:2,output:1,set_queue:3,output:4",
		"mod_dl_src:2:0:0:0:0:1,mod_nw_dst:198.19.0.1":      "set_field:02:00:00:00:00:01->eth_src,set_field:198.19.0.1->ip_dst",
		"mod_nw_tos:32,mod_nw_ecn:1,mod_tp_dst:53":          "set_field:8->ip_dscp,set_field:1->nw_ecn,set_field:53->udp_dst",
		"mod_vlan_vid:5,set_vlan_vid:6,strip_vlan":          "mod_vlan_vid:5,set_field:4102->vlan_vid,pop_vlan",
		"set_field:7->vlan_vid,set_field:9->nw_ttl,dec_ttl": "set_field:4103->vlan_vid,mod_nw_ttl:9,dec_ttl",
		"set_mpls_label(5),set_mpls_tc:1,set_tunnel:16":     "set_field:5->mpls_label,set_field:1->mpls_tc,set_field:0x10->tun_id",
		"set_field:5/0xfffff->mpls_label":                   "set_field:5->mpls_label",
		"1,resubmit(,3)":                                    "output:1,goto_table:3",
		"write_actions(),write_metadata:5/-1":               "write_actions(drop),write_metadata:0x5",

		"load:0x64->OXM_OF_MPLS_LABEL[],load:9->NXM_OF_VLAN_TCI[0..11]":     "set_field:100->mpls_label,set_field:4105->vlan_vid",
		"load:0xc6120001->NXM_OF_IP_SRC[0..31],load:8->NXM_OF_IP_TOS[2..7]": "set_field:198.18.0.1->ip_src,set_field:8->ip_dscp",

		"enqueue:1:2,3,4":                      "set_queue:2,output:1,set_queue:4294967295,output:3,output:4",
		"set_queue:5,enqueue:1:2,group:3":      "set_queue:5,set_queue:2,output:1,set_queue:5,group:3",
		"set_queue:5,1,pop_queue,goto_table:1": "set_queue:5,output:1,set_queue:4294967295,goto_table:1",
		"enqueue:1:0x1f000000,2":               "insert_flow,output:1,output:2",

		"set_queue:0x1e000000,answer( Prohibited )":        "answer,answer(prohibited)",
		"set_queue:0x1e000001,set_queue:0x1e000002":        "answer(net_unreachable),answer(host_unreachable)",
		"set_queue:0x1f000000":                             "insert_flow",
		"set_queue:0x1f11000a":                             "insert_flow(idle_timeout=10,key=src_dst,send_flow_rem)",
		"insert_flow( key=five_tuple_dscp ),insert_flow()": "insert_flow(key=five_tuple_dscp),insert_flow",
	} {
		checkPrintsAs(t, "udp,actions="+text, "udp,actions="+want)
	}
	checkPrintsAs(t, "ip,actions=mod_tp_src:1", "ip,actions=set_field:1->tcp_src,set_field:1->udp_src,set_field:1->sctp_src")
}

func TestFieldsInWords(t *testing.T) {
	for text, want := range map[string]string{
		"tcp_flags=-ACK+syn": "tcp_flags=+syn-ack", "tcp_flags=0x2/0x12": "tcp_flags=+syn-ack", "tcp_flags=syn|ack": "tcp_flags=0x12",
		"nw_frag=later": "ip_frag=later", "ip_frag=1/1": "ip_frag=yes", "ip_frag=0": "ip_frag=no", "nw_ttl=1": "nw_ttl=1",
	} {
		checkPrintsAs(t, "tcp,"+text+",actions=drop", "tcp,"+want+",actions=drop")
	}
	for text, want := range map[string]string{
		"tcp,tcp_flags=+syn-syn": "syn is given twice", "tcp,tcp_flags=+sin": `"sin" is none of fin,`, "tcp,tcp_flags=syn-ack": "give each flag a sign",
		"udp,tcp_flags=+syn": "tcp_flags needs a match on tcp", "ip,ip_frag=last": "none of no, yes", "nw_ttl=1": "nw_ttl needs a match on ip",
	} {
		if _, err := flowtable.ParseFilter(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func checkPrintsAs(t *testing.T, text, want string) {
	t.Helper()
	if r, err := flowtable.ParseRule(text); err != nil || r.String() != want {
		t.Errorf("%s\ngot  %s (%v)\nwant %s", text, &r, err, want)
	}
}

func TestBadRuleTextNamesTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"ip,nw_dst=198.19.0.1":                     "no actions=",
		"tcp,tcp_flag=2,actions=":                  `unknown field "tcp_flag"`,
		"nw_dst=198.19.0.1,actions=":               "nw_dst needs a match on ip",
		"ip,tp_dst=80,actions=":                    "tp_dst: it needs a match on tcp, udp or sctp",
		"udp,tcp_dst=80,actions=":                  "tcp_dst needs a match on tcp",
		"ip,tcp6,actions=":                         "tcp6: eth_type is given twice",
		"priority=1,priority=2,actions=":           "priority is given twice",
		"priority=65536,actions=":                  `priority: "65536" is not a number from 0 to 65535`,
		"priority = 1,actions=":                    "priority: the value is missing",
		"ip=4,actions=":                            "ip takes no value",
		"=4,actions=":                              "no name before it",
		"table=32,actions=":                        "no table 32",
		"mpls,mpls_label=1048576,actions=":         "from 0 to 1048575",
		"ip,nw_dst=198.19.0.256,actions=":          "not an IPv4 address",
		"ip,nw_dst=198.19.0.0/33,actions=":         "prefix length from 0 to 32",
		"ip,nw_dst=198.19.0.0/,actions=":           "the value is missing",
		"ipv6,ipv6_dst=fe80::1%eth0,actions=":      "not an IPv6 address",
		"dl_dst=02:00:00:00:01,actions=":           "not a MAC address",
		"dl_type=0x800/0xff00,actions=":            "cannot have a mask",
		"dl_vlan=4096,actions=":                    "from 0 to 4095",
		"dl_vlan=0xffff,dl_vlan_pcp=1,actions=":    "needs a match on a VLAN tag",
		"ip,nw_tos=46,actions=":                    "DSCP times 4",
		`in_port="eth1",actions=`:                  "is not a port number",
		"actions=outptu:1":                         `unknown action "outptu"`,
		"actions=\x1b[2J":                          `unknown action "\x1b[2j"`,
		"actions=output:0":                         "cannot output to port 0",
		"actions=output(port=1,max_len=64)":        "does not truncate",
		"actions=controller(pause)":                "only max_len",
		"actions=resubmit(,1),2":                   "must come before resubmit",
		"actions=resubmit:1":                       "use goto_table",
		"actions=1,drop":                           "drop cannot stand beside",
		"actions=drop,goto_table:1":                "drop cannot stand beside",
		"actions=goto_table:1,output:2":            "output must come before goto_table",
		"actions=1,meter:1":                        "meter must come before",
		"actions=goto_table:1,goto_table:2":        "goto_table is given twice",
		"actions=goto_table:0":                     "does not lead forward",
		"actions=meter:0":                          "numbered from 1",
		"actions=write_actions(goto_table:1)":      `unknown action "goto_table"`,
		"actions=write_actions(output:1":           "parentheses",
		"actions=dec_ttl(1)":                       "dec_ttl takes no value",
		"actions=push_mpls":                        "push_mpls: the value is missing",
		"actions=push_mpls:0x800":                  "takes 0x8847 or 0x8848",
		"actions=set_field:1 -> mpls_label":        "without spaces",
		"actions=set_field:1->metadata":            "metadata cannot be set",
		"actions=set_field:198.18.0.0/16->ip_dst":  "whole fields",
		"actions=load:1->NXM_OF_IP_DST[0..7]":      "whole fields",
		"actions=load:1->NXM_NX_IPV6_DST[0..63],1": "whole fields",
		"actions=load:1->NXM_NX_REG0[]":            `"nxm_nx_reg0" belongs to`,
		"actions=answer(ping)":                     "one of net_unreachable, host_unreachable, prohibited",
		"actions=set_queue:0x1e000004":             "an Answer of an unknown kind",
		"actions=insert_flow(key=ports)":           "none of five_tuple, src_dst, dst, five_tuple_dscp",
		"actions=insert_flow(idle_timeout=65536)":  "from 0 to 65535",
		"actions=insert_flow(hard_timeout=1)":      "it takes idle_timeout",
		"actions=set_queue:0x1f400000":             "unknown key or flag",
	} {
		if _, err := flowtable.ParseRule(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestFilterText(t *testing.T) {
	rule, err := flowtable.ParseRule("table=3,priority=5,cookie=0x12,tcp,tp_dst=80,actions=output:2,group:0")
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]bool{
		"": true, "ip": true, "udp": false, "table=3": true, "table=200": false,
		"cookie=0x12": true, "cookie=0x2/-1": false, "cookie=0x2/0xf": true,
		"out_port=2": true, "out_port=controller": false, "out_group=0": true, "out_group=1": false,
		"priority=5,tcp,tp_dst=80": true, "priority=5,tcp": false, "priority=6,tcp,tp_dst=80": false,
	} {
		if filter, err := flowtable.ParseFilter(text); err != nil || filter.Selects(&rule) != want {
			t.Errorf("%q: error %v, or does not give %t", text, err, want)
		}
	}
	for _, text := range []string{"ip,actions=drop", "tp_dst=80", "table=40", "out_port=0", "idle_timeout=1"} {
		if _, err := flowtable.ParseFilter(text); err == nil {
			t.Errorf("%q is accepted", text)
		}
	}
}

func FuzzRuleText(f *testing.F) {
	for _, seed := range []string{
		"cookie=0x1, duration=1.5s, table=1, n_packets=0, send_flow_rem priority=5,tcp6,ipv6_dst=2001:db8::/32,tp_dst=80/0xf0 actions=mod_tp_src:1,1",
		"vlan_tci=0x1000/0x1000,arp,nw_src=198.18.0.0/255.0.255.0,dl_dst=1:0:0:0:0:0/1:0:0:0:0:0,actions=mod_vlan_vid:3,enqueue:1:2,CONTROLLER:64",
		"ip,actions=meter:1,insert_flow(idle_timeout=1,key=dst),push_mpls:0x8847,clear_actions,write_actions(group:1),write_metadata:1/1,goto_table:2",
		"ipv6,actions=load:1->NXM_NX_IPV6_SRC[0..63],load:2->NXM_NX_IPV6_SRC[64..127],set_field:1->nw_ttl",
		"tcp,tcp_flags=+syn-[200],ip_frag=not_later,nw_ttl=3,actions=normal\ntcp6,tcp_flags=syn|ack,actions=local",
		"group_id=1,type=select,bucket=weight:2,actions=group:2\ngroup add group_id=2,type=ff,bucket=watch_port:1,output:1",
		"OFPST_METER_CONFIG reply\nmeter=1 kbps burst bands=\ntype=dscp_remark rate=1 burst_size=2 prec_level=1 # x",
		`in_port="a#b" actions=output:p1,"a#b",enqueue:"p1":1` + "\novs-ofctl add-flow s1 ct_state=+trk,actions=set_field:1-\\>reg0",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		names := flowtable.PortNames{"p1": 1, "a#b": 2}
		_, _ = names.ParseFilter(text)
		file, err := names.ParseRules("f", text)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "f:") || strings.ContainsAny(err.Error(), "\x1b\r\n") {
				t.Fatalf("the error is %q", err)
			}
			return
		}
		printed := ruleFileText(file)
		again, err := flowtable.ParseRules("f", printed)
		if err != nil || ruleFileText(again) != printed {
			t.Fatalf("%q does not read back: %v", printed, err)
		}
		for i := range file.Rules {
			sameRuleText(t, again.Rules[i], file.Rules[i])
		}
	})
}

func BenchmarkParseRule(b *testing.B) {
	for b.Loop() {
		if _, err := flowtable.ParseRule("ip,nw_dst=198.19.0.0/16,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2"); err != nil {
			b.Fatal(err)
		}
	}
}
