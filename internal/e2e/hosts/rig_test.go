package hosts

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/safchain/ethtool"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// patience is for what should happen at once, on a busy machine.
const patience = 30 * time.Second

// A path is a way of running the switch.
type path struct {
	name, fastpath, hook string
	// gro is on at the hosts, which lets XDP redirect to them.
	gro bool
}

var (
	slowPath = path{name: "af_xdp", fastpath: "off", hook: "auto"}
	fastPath = path{name: "xdp", fastpath: "auto", hook: "xdp", gro: true}
	// tcPath is what veths get by default.
	tcPath = path{name: "default", fastpath: "auto", hook: "auto"}
)

func onPaths(t *testing.T, test func(*testing.T, path), more ...path) {
	for _, p := range append([]path{slowPath, fastPath}, more...) {
		t.Run(p.name, func(t *testing.T) { test(t, p) })
	}
}

// A rig is one switch that is both PEs of a small network. A veth joins its ports 2 and 3, and IP crosses
// that with a label.
//
//	left - p1   p2 - p3   p4 - right
type rig struct {
	t           *testing.T
	path        path
	options     netlab.VethOptions
	dir         string
	inside      *netlab.Namespace
	left, right *host
	rules       string
	running     *instance
}

type host struct {
	*netlab.Namespace
	port      string
	mac       net.HardwareAddr
	addresses [2]netip.Addr // IPv4, IPv6
}

const labelRules = `
in_port=1,ip,actions=insert_flow,push_mpls:0x8847,set_field:104->mpls_label,output:2
in_port=1,ipv6,actions=insert_flow,push_mpls:0x8847,set_field:106->mpls_label,output:2
in_port=4,ip,actions=insert_flow,push_mpls:0x8847,set_field:204->mpls_label,output:3
in_port=4,ipv6,actions=insert_flow,push_mpls:0x8847,set_field:206->mpls_label,output:3
mpls,mpls_label=104,actions=pop_mpls:0x0800,output:4
mpls,mpls_label=106,actions=pop_mpls:0x86dd,output:4
mpls,mpls_label=204,actions=pop_mpls:0x0800,output:1
mpls,mpls_label=206,actions=pop_mpls:0x86dd,output:1
`

// newRig builds the network, and starts no switch.
func newRig(t *testing.T, p path, options netlab.VethOptions) *rig {
	testenv.NeedRoot(t)
	dir, err := os.MkdirTemp("", "hosts") // short, for the sockets
	testenv.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	t.Setenv(rundir.Variable, dir)
	options.MTU = cmp.Or(options.MTU, 1500)
	r := &rig{t: t, path: p, options: options, dir: dir, inside: netlabtest.Namespace(t), rules: labelRules}
	newHost := func(n byte, port string) *host {
		return &host{netlabtest.Namespace(t), port, net.HardwareAddr{2, 0, 0, 0, 0, n},
			[2]netip.Addr{netip.AddrFrom4([4]byte{198, 18, 0, n}), netip.MustParseAddr(fmt.Sprint("2001:db8::", n))}}
	}
	r.left, r.right = newHost(1, "p1"), newHost(2, "p4")
	r.plugIn(r.left, r.right)
	r.plugIn(r.right, r.left)
	options.MTU += 4
	testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: r.inside, Name: "p2"}, netlab.End{Namespace: r.inside, Name: "p3"}, options))
	return r
}

// plugIn gives h its link. Its neighbours are fixed, so that it sends nothing unasked but multicast.
func (r *rig) plugIn(h, neighbour *host) {
	testenv.Check(r.t, netlab.AddVeth(netlab.End{Namespace: h.Namespace, Name: "eth0", MAC: h.mac, GRO: r.path.gro},
		netlab.End{Namespace: r.inside, Name: h.port}, r.options))
	for i, bits := range []int{24, 64} {
		testenv.Check(r.t, h.AddAddress("eth0", netip.PrefixFrom(h.addresses[i], bits)), h.AddNeighbor("eth0", neighbour.addresses[i], neighbour.mac))
	}
}

// An instance is a run of the switch.
type instance struct {
	*netlab.Process
	logFile string
}

func (i *instance) log() string {
	text, _ := os.ReadFile(i.logFile) // a missing log fails whatever looks in it
	return string(text)
}

// launch runs a switch on the four ports, under the command in wrapper, if any.
func (r *rig) launch(name string, wrapper []string, flags ...string) *instance {
	rules := filepath.Join(r.dir, "rules")
	testenv.Check(r.t, os.WriteFile(rules, []byte(r.rules), 0o600))
	log, err := os.CreateTemp(r.dir, "log")
	testenv.Check(r.t, err)
	defer log.Close()
	words := slices.Concat(wrapper, []string{testenv.Binary(r.t), "run", "--name", name, "--flows", rules, "--max-flows", "4096",
		"--fastpath", r.path.fastpath, "--hook", r.path.hook, "--port", "p1", "--port", "p2", "--port", "p3", "--port", "p4"}, flags)
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	process, err := r.inside.Start(cmd)
	testenv.Check(r.t, err)
	i := &instance{process, log.Name()}
	r.t.Cleanup(func() {
		i.Kill()
		if r.t.Failed() {
			r.t.Logf("log of %s:\n%s", name, i.log())
		}
	})
	return i
}

const switchName = "sw"

// start returns when the switch forwards.
func (r *rig) start(wrapper []string, flags ...string) {
	r.t.Helper()
	r.running = r.launch(switchName, wrapper, flags...)
	testenv.Eventually(r.t, "the switch to listen", func() bool {
		select {
		case <-r.running.Done():
			r.t.Fatalf("the switch has ended: %v", r.running.Wait())
		default:
		}
		_, err := r.tryState()
		return err == nil
	})
}

func startRig(t *testing.T, p path, options netlab.VethOptions) *rig {
	r := newRig(t, p, options)
	r.start(nil)
	return r
}

// refusal runs a switch that must fail to start, and returns what it said.
func (r *rig) refusal(wrapper ...string) string {
	r.t.Helper()
	i := r.launch("refused", wrapper)
	select {
	case <-i.Done():
	case <-time.After(patience):
		r.t.Fatal("the switch started")
	}
	if err := i.Wait(); err == nil || err.Error() != "exit status 1" {
		r.t.Errorf("the switch ended with %v, want exit status 1", err)
	}
	return i.log()
}

func (r *rig) connect(onMessage func(openflow.Message)) *openflow.Client {
	conn, err := net.Dial("unix", rundir.OpenFlowSocket(switchName))
	testenv.Check(r.t, err)
	client, err := openflow.NewClient(r.t.Context(), conn, openflow.ClientConfig{OnMessage: onMessage})
	testenv.Check(r.t, err)
	r.t.Cleanup(func() { _ = client.Close() })
	return client
}

// held lists the ports that have an XDP program, and those that are promiscuous.
func (r *rig) held() (attached, promiscuous []string) {
	for _, name := range []string{"p1", "p2", "p3", "p4"} {
		link, err := r.inside.Link(name)
		testenv.Check(r.t, err)
		if link.Attrs().Xdp.Attached {
			attached = append(attached, name)
		}
		if link.Attrs().Promisc > 0 {
			promiscuous = append(promiscuous, name)
		}
	}
	return attached, promiscuous
}

func withEthtool(t *testing.T, ns *netlab.Namespace, use func(*ethtool.Ethtool) error) {
	t.Helper()
	testenv.Check(t, ns.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return use(tool)
	}))
}

func setQueues(t *testing.T, ns *netlab.Namespace, name string, count uint32) {
	t.Helper()
	withEthtool(t, ns, func(tool *ethtool.Ethtool) error {
		_, err := tool.SetChannels(name, ethtool.Channels{RxCount: count, TxCount: count})
		return err
	})
}
