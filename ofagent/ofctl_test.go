package ofagent

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pepswitch/internal/testenv"
)

// ofctl returns a function that runs ovs-ofctl, with the switch as its first argument, and
// checks that its output has each line of want. If want is an OFPBAC error, it must fail.
func (r *rig) ofctl(options ...string) func(want string, command string, args ...string) string {
	tool := testenv.NeedTool(r.t, "ovs-ofctl")
	return func(want, command string, args ...string) string {
		r.t.Helper()
		all := append(append(append([]string{"--timeout=60"}, options...), command, r.socket), args...)
		raw, err := exec.CommandContext(r.t.Context(), tool, all...).CombinedOutput()
		out := string(raw)
		if (err != nil) != strings.HasPrefix(want, "OFPBAC") || strings.Contains(out, "***") || strings.Contains(out, "|WARN|") {
			r.t.Fatalf("ovs-ofctl %s %v: %v\n%s", command, args, err, out)
		}
		for line := range strings.Lines(want) {
			if !strings.Contains(out, strings.TrimSpace(line)) {
				r.t.Errorf("ovs-ofctl %s %v lacks %q:\n%s", command, args, line, out)
			}
		}
		return out
	}
}

func writeFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "flows")
	testenv.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestOvsOfctl(t *testing.T) {
	r := newRig(t, Config{})
	run := r.ofctl("-O", "OpenFlow13")
	run("", "probe")
	run("dpid:0000000000000abc\n2(mem2)\nn_tables:32, n_buffers:0", "show")
	run("Software: 1.2.3", "dump-desc")

	const edge = "ip,nw_dst=198.19.0.0/16 actions=set_queue:520094296,push_mpls:0x8847,set_field:100->mpls_label,output:2"
	run("", "add-flow", edge)
	run("", "add-flows", writeFile(t, "mpls,mpls_label=7,actions=output:mem3\ntable=1,tcp6,tp_dst=80,actions=write_actions(output:1),goto_table:2\n"))
	run(edge+"\nmpls,mpls_label=7 actions=output:3\ntcp6,tp_dst=80 actions=write_actions(output:1),goto_table:2", "dump-flows")
	run("", "mod-flows", "mpls,actions=dec_mpls_ttl,output:1")
	run("mpls_label=7 actions=dec_mpls_ttl,output:1", "dump-flows", "mpls")
	run("", "del-flows", "table=1")
	run("flow_count=2", "dump-aggregate")

	r.inject(1, udpFrame(5, 100))
	r.forwarded(2)
	r.sw.Barrier()
	run("packet_count=1 byte_count=100 flow_count=1", "dump-aggregate", "table=200")
	run("udp,in_port=1,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_src=5,tp_dst=9 actions=push_mpls:0x8847", "dump-flows", "table=200")
	run("tx pkts=1, bytes=104", "dump-ports", "2")
	run("table 200\nactive=1", "dump-tables")
	run(`table 200 ("dft")`+"\nnext tables: 1-31", "dump-table-features")
	run("", "del-flows", "table=dft")
	run("flow_count=0", "dump-aggregate", "table=200")

	run("", "add-group", "group_id=1,type=select,bucket=weight:2,output:2,bucket=output:3")
	run("group_id=1,type=select,bucket=weight:2,actions=output:2,bucket=actions=output:3", "dump-groups")
	run("group_id=1", "dump-group-stats")
	run("max_groups=0x186a0", "dump-group-features")
	run("", "add-meter", "meter=1,pktps,band=type=drop,rate=10")
	run("type=drop rate=10", "dump-meters")
	run("meter:1 flow_count:0", "meter-stats")
	run("band_types: drop dscp_remark", "meter-features")
	run("0 queues", "queue-stats")
	run("", "mod-port", "3", "no-forward")
	run("NO_FWD", "dump-ports-desc")
	run("", "set-frags", "drop")
	run("drop", "get-frags")
	run("", "packet-out", "in_port=controller packet=020000000002020000000001ffff actions=output:1")
	r.forwarded(1)
	run("OFPBAC_BAD_QUEUE", "add-flow", "ip,actions=set_queue:0x1f400000")

	bundled := r.ofctl("-O", "OpenFlow13", "--bundle")
	bundled("OFPBAC_BAD_OUT_GROUP", "add-flows", writeFile(t, "delete\nadd ip,actions=group:9\n"))
	run("flow_count=2", "dump-aggregate")
	bundled("", "replace-flows", writeFile(t, "ip,actions=group:1\n"))
	run("flow_count=1", "dump-aggregate")
	run("", "diff-flows", writeFile(t, "ip,actions=group:1\n"))
}

func TestOvsOfctlWithVersion10(t *testing.T) {
	r := newRig(t, Config{})
	run := r.ofctl()
	run("", "probe")
	run("dpid:0000000000000abc\n2(mem2)\nmod_tp_dst", "show")
	for _, rule := range []string{
		"udp,dl_vlan=5,nw_src=198.18.0.0/15,tp_dst=53 actions=strip_vlan,mod_nw_tos:32,mod_tp_dst:54,output:2",
		"arp,arp_tpa=198.18.0.1,arp_op=1 actions=mod_vlan_vid:9,mod_dl_src:02:00:00:00:00:09,enqueue:1:2,FLOOD",
	} {
		run("", "add-flow", rule)
		run(rule, "dump-flows")
	}
	run("", "mod-flows", "in_port=3,actions=drop")
	run("", "del-flows", "arp")
	run("flow_count=2", "dump-aggregate")
	run("3 ports", "dump-ports")
	run("active=2", "dump-tables")
	run("", "mod-port", "3", "no-flood")
	run("NO_FLOOD", "show")
	run("OFPBAC_BAD_OUT_PORT", "add-flow", "actions=output:0")
}
