package operator_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

func ingress(label int) string {
	return fmt.Sprintf("ip,actions=insert_flow,push_mpls:0x8847,set_field:%d->mpls_label,output:2\n", label)
}

// labelOf sends a packet of a flow into port 1, and returns the label with which it leaves port 2.
func (r *rig) labelOf(flow int) uint32 {
	r.t.Helper()
	r.send(fmt.Sprint("in_port=1,udp,tp_src=", flow))
	return binary.BigEndian.Uint32(r.receive(2)[14:]) >> 12
}

func TestSIGHUPKeepsPinnedFlowsAndSurvivesABadFile(t *testing.T) {
	r := newRig(t)
	r.start(ingress(100), "--port", "p1", "--port", "p2")
	reload := func(rules, logged string) {
		r.write("rules", rules)
		testenv.Check(t, r.process.Signal(syscall.SIGHUP))
		testenv.Eventually(t, logged, func() bool { return strings.Contains(r.log(), logged) })
	}
	got := []uint32{r.labelOf(1)}
	reload(ingress(101), "reloaded")
	got = append(got, r.labelOf(1), r.labelOf(2))
	reload(ingress(102)+"arp,actions=group:5", "rules:2: ")
	reload("", "is empty")
	got = append(got, r.labelOf(1), r.labelOf(3))
	if want := []uint32{100, 100, 101, 100, 101}; !cmp.Equal(got, want) {
		t.Errorf("labels %v, want %v", got, want)
	}
}

func (r *rig) describeHost() string {
	ip, ethtool := testenv.NeedTool(r.t, "ip"), testenv.NeedTool(r.t, "ethtool")
	var all string
	for _, cmd := range []*exec.Cmd{exec.Command(ip, "-details", "link"), exec.Command(ethtool, "-k", "p1"), exec.Command(ethtool, "-k", "h1")} {
		out, err := r.ns.Output(cmd)
		testenv.Check(r.t, err)
		all += out
	}
	sockets, err := os.ReadDir(rundir.Path())
	testenv.Check(r.t, err)
	// The kernel brings a new link's state up to date a moment late.
	return regexp.MustCompile(`state \w+|NO-CARRIER,`).ReplaceAllString(all, "") + fmt.Sprint(sockets)
}

func TestSIGTERMLeavesTheHostAsItWas(t *testing.T) {
	r := newRig(t)
	before := r.describeHost()
	r.start(ingress(100), "--port", "p1", "--port", "p2", "--listen", "punix:"+rundir.Path()+"/extra")
	r.labelOf(1)
	if running := r.describeHost(); !strings.Contains(running, "pepswitch0") || !strings.Contains(running, "promiscuity 1") {
		t.Errorf("the description does not show what a running switch changes:\n%s", running)
	}
	// A client that never finishes must not hold the switch up.
	idle, err := net.Dial("unix", rundir.ControlSocket(name))
	testenv.Check(t, err)
	defer idle.Close()

	testenv.Check(t, r.process.Signal(syscall.SIGTERM))
	testenv.Check(t, r.process.Wait())
	if diff := cmp.Diff(before, r.describeHost()); diff != "" {
		t.Errorf("-before +after:\n%s", diff)
	}
}

func TestASecondSwitchOfOneNameFails(t *testing.T) {
	r := newRig(t)
	r.start(ingress(100), "--port", "p1", "--port", "p2")
	if out, err := r.ns.Output(exec.Command(r.binary, "run", "--port", "p3")); err == nil || !strings.Contains(out, "named pep0 is already running") {
		t.Errorf("got %v: %s", err, out)
	}
	if r.labelOf(1) != 100 || r.state().Process.PID != r.process.Pid() {
		t.Error("the first switch was disturbed")
	}
}

func TestOnlyTheOwnerReachesASwitch(t *testing.T) {
	r := newRig(t)
	r.start("")
	for _, path := range []string{rundir.ControlSocket(name), rundir.OpenFlowSocket(name)} {
		info, err := os.Stat(path)
		if testenv.Check(t, err); info.Mode().Perm() != 0o600 {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
	}
	if out, err := r.ns.Output(exec.Command(testenv.NeedTool(t, "ss"), "--no-header", "--listening", "--tcp", "--udp")); err != nil || out != "" {
		t.Errorf("by default it listens on: %s (%v)", out, err)
	}
}

func TestPortsComeAndGoOnALiveSwitch(t *testing.T) {
	r := newRig(t)
	r.start(ingress(100), "--port", "p1", "--port", "3=p3")
	if out := r.pepswitch("port", "add", "p2"); out != "added port 2 (p2)\n" || r.labelOf(1) != 100 {
		t.Errorf("got %q", out)
	}
	if out := r.pepswitch("doctor"); !regexp.MustCompile(`p2 +driver +ok +veth, on tc`).MatchString(out) {
		t.Errorf("doctor does not see the port from outside its namespace:\n%s", out)
	}
	r.pepswitch("port", "del", "p2")
	r.send("in_port=1,udp,tp_src=1")
	testenv.Eventually(t, "the drop", func() bool {
		state := r.state()
		drops, _ := state.Count("no_such_port")
		return drops == 1
	})
	if link, err := r.ns.Link("p2"); err != nil || link.Attrs().Xdp.Attached || link.Attrs().Promisc != 0 {
		t.Errorf("the interface was not given back: %+v, %v", link, err)
	}
}

func TestMetricsOfALiveSwitch(t *testing.T) {
	r := newRig(t)
	r.start(ingress(100), "--port", "p1", "--port", "p2", "--metrics", "9100")
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		return r.ns.Dial(ctx, network, address)
	}}}
	scrape := func() string {
		response, err := client.Get("http://127.0.0.1:9100/metrics")
		testenv.Check(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		testenv.Check(t, err)
		return string(text)
	}
	idle := scrape()
	for flow := range 50 {
		r.labelOf(flow)
	}
	var busy string
	testenv.Eventually(t, "the packets in the metrics", func() bool {
		busy = scrape()
		return strings.Contains(busy, `pepswitch_port_packets_total{direction="tx",interface="p2",port="2"} 50`+"\n")
	})
	if problems, err := promlint.New(strings.NewReader(busy)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("promlint: %v, %v", problems, err)
	}
	if strings.Count(busy, "\n") != strings.Count(idle, "\n") {
		t.Errorf("traffic added series:\n%s", cmp.Diff(idle, busy))
	}
}
