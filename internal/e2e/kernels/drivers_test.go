package kernels

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pepswitch/internal/doctor"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

var rightAddress = netip.MustParseAddr("198.18.0.2")

const patchRules = `
priority=2,in_port=1,ip,actions=insert_flow,output:2
priority=2,in_port=2,ip,actions=insert_flow,output:1
priority=1,in_port=1,actions=output:2
priority=1,in_port=2,actions=output:1
`

// A line is a switch between two Linux hosts, each a cable away.
type line struct {
	t                   *testing.T
	left, middle, right node
	// The switch's interfaces, and the hosts'.
	ports, ends [2]string
}

// newLine uses the guest's two cables of a kind.
func newLine(t *testing.T, kind string) *line {
	wantQuietKernel(t)
	l := &line{t: t, ports: [2]string{kind + "1a", kind + "2a"}, ends: [2]string{kind + "1b", kind + "2b"}}
	l.left, l.middle, l.right = newNode(t, l.ends[0]), newNode(t, l.ports[:]...), newNode(t, l.ends[1])
	return l
}

func (l *line) bringUp() {
	l.t.Helper()
	for i, host := range []node{l.left, l.right} {
		address := netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)}), 24)
		testenv.Check(l.t, l.middle.SetUp(l.ports[i], true), host.SetUp(l.ends[i], true), host.AddAddress(l.ends[i], address))
	}
}

func (l *line) start(flags ...string) *instance {
	l.t.Helper()
	l.bringUp()
	return l.middle.run(patchRules, append([]string{"--port", l.ports[0], "--port", l.ports[1]}, flags...)...)
}

// carries checks ping and TCP, and that the ports were attached once and have lost nothing by a fault of theirs.
func (l *line) carries(sw *instance, bytes int64) {
	l.t.Helper()
	l.left.ping(rightAddress)
	netlabtest.StreamTCP(l.t, l.left.Namespace, l.right.Namespace, rightAddress, bytes)
	for range 16 { // so that every queue gets a flow
		netlabtest.StreamTCP(l.t, l.left.Namespace, l.right.Namespace, rightAddress, 3000)
	}
	sw.wantNoDrops("port_down", "no_such_port", "too_big", "tx_error", "malformed")
	if log := sw.log(); strings.Contains(log, "attach it again") || strings.Contains(log, "does not work") {
		l.t.Error("a port was in trouble")
	}
}

// The ways to run a switch, by their flags.
var paths = map[string][]string{"default": nil, "xdp": {"--hook", "xdp"}, "tc": {"--hook", "tc"}, "af_xdp": {"--fastpath", "off"}}

// onPaths runs a test with default flags, on AF_XDP alone, and on any further paths.
func onPaths(t *testing.T, test func(t *testing.T, flags ...string), more ...string) {
	for _, name := range append([]string{"default", "af_xdp"}, more...) {
		t.Run(name, func(t *testing.T) { test(t, paths[name]...) })
	}
}

func (l *line) setChannels(count int) {
	l.middle.sh("ethtool -L %s combined %d; ethtool -L %s combined %[2]d", l.ports[0], count, l.ports[1])
}

func TestVirtio(t *testing.T) {
	for _, setup := range []struct {
		name, cables string
		channels     int
		// want has the hook, the queues and whether the fast path sends, for each path.
		want map[string]string
	}{
		{"one_queue", "single", 1, map[string]string{"default": "xdp 1 true", "af_xdp": "xdp 1 false"}},
		// XDP adds a queue for each of the two CPUs.
		{"spare_queues", "multi", 2, map[string]string{"default": "xdp 4 true", "af_xdp": "xdp 4 false"}},
		// A redirect would crash the kernel.
		{"none_spare", "multi", 4, map[string]string{"default": "tc 1 true", "xdp": "xdp 4 false", "af_xdp": "xdp 4 false"}},
	} {
		for _, path := range slices.Sorted(maps.Keys(setup.want)) {
			t.Run(setup.name+"_"+path, func(t *testing.T) {
				l := newLine(t, setup.cables)
				l.setChannels(setup.channels)
				sw := l.start(paths[path]...)
				l.carries(sw, 10<<20)
				for _, port := range sw.state().Ports {
					got := fmt.Sprint(port.Hook, " ", port.Queues, " ", port.Fast)
					if got != setup.want[path] || port.XDPMode == "generic" || (port.FastTxPackets > 0) != port.Fast {
						t.Errorf("port %+v, want %s", port, setup.want[path])
					}
				}
			})
		}
	}
}

func TestDoctorMendsVirtioWithNoSpareQueues(t *testing.T) {
	l := newLine(t, "multi")
	l.setChannels(4)
	l.middle.follow("driver", func() []doctor.Check { return l.middle.doctor(l.ports[:]...) })
	if port := l.start().state().Ports[0]; port.Hook != "xdp" || !port.Fast {
		t.Errorf("port %+v", port)
	}
}

func TestE1000e(t *testing.T) {
	onPaths(t, func(t *testing.T, flags ...string) {
		l := newLine(t, "intel")
		l.carries(l.start(flags...), 2<<20)
	})
}

// carriesOnAStack follows doctor only for AF_XDP, which cannot take what the NICs beneath have merged.
func (l *line) carriesOnAStack(flags []string) {
	l.t.Helper()
	sw := l.start(flags...)
	if len(flags) > 0 {
		l.middle.follow("offloads", sw.examine)
	}
	l.carries(sw, 2<<20)
}

// keepOffloads turns the offloads that a test's remedies turn off on again, for the next.
func (n node) keepOffloads(settings string, nics ...string) {
	n.t.Cleanup(func() { n.sh("for nic in %s; do ethtool -K $nic %s; done", strings.Join(nics, " "), settings) })
}

// In native XDP a bond's sockets would get nothing, and nothing would say so.
func TestABond(t *testing.T) {
	onPaths(t, func(t *testing.T, flags ...string) {
		wantQuietKernel(t)
		l := &line{t: t, ports: [2]string{"bond", "multi1a"}, ends: [2]string{"bond", "multi1b"}}
		l.left, l.middle, l.right = newNode(t, "single1b", "single2b"), newNode(t, "single1a", "single2a", "multi1a"), newNode(t, "multi1b")
		for end, n := range map[string]node{"a": l.middle, "b": l.left} {
			n.ip("link add bond type bond mode balance-xor xmit_hash_policy layer3+4\nlink set single1%s master bond\nlink set single2%[1]s master bond", end)
		}
		l.middle.keepOffloads("gro on rx-gro-hw on", "single1a", "single2a")
		l.carriesOnAStack(flags)
	})
}

func TestAVLANDevice(t *testing.T) {
	onPaths(t, func(t *testing.T, flags ...string) {
		l := newLine(t, "single")
		l.middle.ip("link set %s up\nlink add link %[1]s name vlan10 type vlan id 10", l.ports[0])
		l.left.ip("link set %s up\nlink add link %[1]s name vlan10 type vlan id 10", l.ends[0])
		l.middle.keepOffloads("gro on rx-gro-hw on", l.ports[0])
		l.ports[0], l.ends[0] = "vlan10", "vlan10"
		l.carriesOnAStack(flags)
	})
}

// On a default veth a tag travels beside its frame. tc sees it there; for XDP the log names the remedy.
func TestAHostsVLANDevice(t *testing.T) {
	const rules = "in_port=1,dl_vlan=10,actions=pop_vlan,output:2\nin_port=2,actions=push_vlan:0x8100,set_field:4106->vlan_vid,output:1\n"
	warning := regexp.MustCompile("port=1 .*VLAN device.*`(.*)` in the peer's namespace")
	onPaths(t, func(t *testing.T, flags ...string) {
		left, middle, right := newNode(t), newNode(t), newNode(t)
		for port, host := range map[string]node{"p1": left, "p2": right} {
			testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: host.Namespace, Name: "eth0"}, netlab.End{Namespace: middle.Namespace, Name: port}, netlab.VethOptions{}))
		}
		sw := middle.run(rules, append([]string{"--port", "p1", "--port", "p2"}, flags...)...)
		if warning.MatchString(sw.log()) {
			t.Error("a warning of a VLAN device that does not exist")
		}
		left.ip("link add link eth0 name vlan10 type vlan id 10\nlink set vlan10 up\naddress add 198.18.0.1/24 dev vlan10")
		right.ip("address add %s/24 dev eth0", rightAddress)
		if len(flags) > 0 {
			testenv.Eventually(t, "the warning", func() bool { return warning.MatchString(sw.log()) })
			left.sh("%s", warning.FindStringSubmatch(sw.log())[1])
		}
		left.ping(rightAddress)
		netlabtest.StreamTCP(t, left.Namespace, right.Namespace, rightAddress, 1<<20)
		netlabtest.StreamTCP(t, right.Namespace, left.Namespace, netip.MustParseAddr("198.18.0.1"), 1<<20)
	})
}

func TestDoctorsLoop(t *testing.T) {
	// A loop that finds nothing wrong has a line for each direction of each mode.
	wantWhole := func(t *testing.T, checks []doctor.Check, modes int) {
		t.Helper()
		whole := 0
		for _, check := range checks {
			if check.Status != doctor.OK {
				t.Errorf("%+v", check)
			} else if strings.HasPrefix(check.Finding, "all 5") {
				whole++
			}
		}
		if whole != 2*modes {
			t.Errorf("want %d modes in both directions, got %+v", modes, checks)
		}
	}
	t.Run("virtio", func(t *testing.T) {
		wantQuietKernel(t)
		n := newNode(t, "multi1a", "multi1b")
		n.sh("for nic in multi1a multi1b; do ethtool -L $nic combined 2; ip link set $nic up; done")
		wantWhole(t, n.doctor("--loop", "multi1a", "multi1b"), 3)
	})
	t.Run("e1000e", func(t *testing.T) {
		wantQuietKernel(t)
		n := newNode(t, "intel1a", "intel1b")
		n.ip("link set intel1a up\nlink set intel1b up")
		n.keepOffloads("rxvlan on", "intel1a", "intel1b")
		var findings []string
		for _, check := range n.doctor("--loop", "intel1a", "intel1b") {
			findings = append(findings, fmt.Sprint(check.Name, ": ", check.Finding, check.Remedy))
		}
		testenv.WantText(t, strings.Join(findings, "\n"), "AF_XDP: tagged: 0 of 1459 arrived whole; 1459 changed", "rxvlan off", "on tc: all 5824 frames")
	})
}
