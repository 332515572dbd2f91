package operator_test

import (
	"strings"
	"testing"

	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

func (r *rig) ofctl(command string, args ...string) string {
	return r.run(testenv.NeedTool(r.t, "ovs-ofctl"), append([]string{"-O", "OpenFlow13", command, "unix:" + rundir.OpenFlowSocket(name)}, args...)...)
}

func TestWhatOfctlPrintsOnATerminalLoads(t *testing.T) {
	r := newRig(t)
	const rule = "in_port=1,actions=output:2,LOCAL,NORMAL"
	ip(t, r.ns, "link set p2 down name s1-Eth2")
	r.start(rule, "--port", "p1", "--port", "s1-Eth2", "--local", "br0")
	dump := r.ofctl("dump-flows", "--names")
	r.pepswitch("flows", "delete", "--all")
	r.pepswitch("flows", "replace", r.write("dump", dump))
	if got := r.pepswitch("flows", "--no-stats"); got != rule+"\n" || !strings.Contains(dump, `output:"s1-Eth2"`) {
		t.Errorf("%s loads as %s", dump, got)
	}
}

func TestOfctlAndTraceAgreeOnItsOwnFields(t *testing.T) {
	r := newRig(t)
	r.start("# none", "--port", "p1", "--port", "p2")
	for _, match := range []string{
		"tcp,tcp_flags=+syn-ack", "tcp6,tcp_flags=syn|ack", "ip,nw_ttl=1", "ipv6,nw_ttl=255",
		"ip,nw_frag=later", "udp6,nw_frag=later", "udp6,nw_frag=first", "udp,nw_frag=yes", "ip,nw_frag=no", "ip,nw_frag=not_later",
	} {
		r.ofctl("add-flow", match+",actions=2")
		if dump := r.ofctl("dump-flows"); !strings.Contains(dump, " "+match+" ") {
			t.Errorf("%s reads back as %s", match, dump)
		}
		if trace := r.pepswitch("trace", "in_port=p1,"+match); !strings.Contains(trace, "out to port 2") {
			t.Errorf("%s: %s", match, trace)
		}
		r.pepswitch("flows", "delete", "priority=32768,"+match)
		if left := r.pepswitch("flows"); left != "" {
			t.Fatalf("%s in our own words is another match than %s", match, left)
		}
	}
}
