package kernels

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"pepswitch/internal/control"
	"pepswitch/internal/doctor"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// A node is a network namespace of the guest.
type node struct {
	*netlab.Namespace
	t *testing.T
}

// newNode borrows NICs of the guest until the test ends. They stay down.
func newNode(t *testing.T, nics ...string) node {
	t.Helper()
	testenv.NeedGuest(t)
	n := node{netlabtest.Namespace(t), t}
	for _, name := range nics {
		namespace, err := os.Open(n.Path())
		testenv.Check(t, err)
		link, err := netlink.LinkByName(name)
		testenv.Check(t, err)
		testenv.Check(t, netlink.LinkSetNsFd(link, int(namespace.Fd())), namespace.Close())
		t.Cleanup(func() {
			link, err := n.Link(name)
			testenv.Check(t, err)
			testenv.Check(t, n.Netlink.LinkSetNoMaster(link), n.Netlink.LinkSetMTU(link, 1500), n.Netlink.LinkSetNsPid(link, 1))
		})
	}
	return n
}

// sh runs shell commands, and stops the test at the first that fails.
func (n node) sh(format string, args ...any) string {
	n.t.Helper()
	output, err := n.Output(exec.Command("sh", "-ec", fmt.Sprintf(format, args...)))
	testenv.Check(n.t, err)
	return output
}

// ip runs a command of ip on each line. In emulation each process takes a good part of a second.
func (n node) ip(format string, args ...any) {
	n.t.Helper()
	cmd := exec.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(fmt.Sprintf(format, args...))
	_, err := n.Output(cmd)
	testenv.Check(n.t, err)
}

func (n node) mac(name string) string {
	n.t.Helper()
	link, err := n.Link(name)
	testenv.Check(n.t, err)
	return link.Attrs().HardwareAddr.String()
}

func (n node) ping(address netip.Addr) {
	n.t.Helper()
	n.sh("ping -q -c 3 -i 0.2 -w 60 %s", address)
}

// doctor returns the findings of `pepswitch doctor`, whatever its exit status.
func (n node) doctor(args ...string) (checks []doctor.Check) {
	n.t.Helper()
	output, failure := n.Output(exec.Command(testenv.Binary(n.t), append([]string{"doctor", "--json"}, args...)...))
	if err := json.Unmarshal([]byte(output), &checks); err != nil {
		n.t.Fatalf("%v, %v", err, failure)
	}
	return checks
}

// follow applies doctor's remedies for one kind of check, of which there must be some, and sees that they help.
func (n node) follow(check string, examine func() []doctor.Check) {
	n.t.Helper()
	remedies := func() (commands []string) {
		for _, c := range examine() {
			if c.Name == check && c.Remedy != "" {
				commands = append(commands, c.Remedy)
			}
		}
		return commands
	}
	commands := remedies()
	if len(commands) == 0 {
		n.t.Fatalf("doctor has no remedy for %q", check)
	}
	n.sh("%s", strings.Join(commands, "\n"))
	if left := remedies(); len(left) > 0 {
		n.t.Fatalf("after %q, doctor still wants %q", commands, left)
	}
}

// An instance is a running switch.
type instance struct {
	*netlab.Process
	t      *testing.T
	dir    string
	client *control.Client
}

// run starts a switch, and returns when its links are up.
func (n node) run(rules string, flags ...string) *instance {
	t := n.t
	t.Helper()
	dir, err := os.MkdirTemp("", "sw") // short, for the sockets
	testenv.Check(t, err)
	i := &instance{t: t, dir: dir, client: control.DialSocket("pep0", filepath.Join(dir, "pep0.ctl"))}
	log, err := os.Create(filepath.Join(dir, "log"))
	testenv.Check(t, err, os.WriteFile(filepath.Join(dir, "rules"), []byte(rules), 0o600))
	defer log.Close()
	cmd := exec.Command(testenv.Binary(t), append([]string{"run", "--flows", filepath.Join(dir, "rules")}, flags...)...)
	cmd.Env, cmd.Stderr = []string{"PEPSWITCH_RUNDIR=" + dir}, log
	i.Process, err = n.Start(cmd)
	testenv.Check(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s\n%s", i.log(), i.command("show"))
		}
		_ = i.Stop()
		_ = os.RemoveAll(dir)
	})
	awaitLinks(t, i.client)
	return i
}

func awaitLinks(t *testing.T, client *control.Client) {
	t.Helper()
	testenv.Eventually(t, "the switch's links", func() bool {
		state, err := client.State(t.Context())
		return err == nil && !slices.ContainsFunc(state.Ports, func(p control.Port) bool { return !p.LinkUp })
	})
}

func (i *instance) log() string {
	text, _ := os.ReadFile(filepath.Join(i.dir, "log")) // a missing log fails whatever looks in it
	return string(text)
}

// command runs one of pepswitch's commands for the switch, and returns its output or complaint.
func (i *instance) command(args ...string) string {
	cmd := exec.Command(testenv.Binary(i.t), args...)
	cmd.Env = []string{"PEPSWITCH_RUNDIR=" + i.dir}
	output, _ := cmd.CombinedOutput()
	return string(output)
}

func (i *instance) state() control.State {
	i.t.Helper()
	state, err := i.client.State(i.t.Context())
	testenv.Check(i.t, err)
	return state
}

func (i *instance) examine() []doctor.Check {
	i.t.Helper()
	checks, err := i.client.Examine(i.t.Context())
	testenv.Check(i.t, err)
	return checks
}

// wantNoDrops fails the test if the switch has dropped a frame for any of the reasons.
func (i *instance) wantNoDrops(reasons ...string) {
	i.t.Helper()
	for _, counter := range i.state().Drops {
		if counter.Value > 0 && slices.Contains(reasons, counter.Name) {
			i.t.Errorf("%d frames were dropped as %s", counter.Value, counter.Name)
		}
	}
}

// lockedSendNotice is what virtio-net says, once, to any XDP program for which it has no spare queues.
const lockedSendNotice = "will operate in a slower locked tx mode"

// wantQuietKernel fails the test if the kernel warns of anything from now until its end.
func wantQuietKernel(t *testing.T) {
	testenv.NeedGuest(t)
	before, err := testenv.KernelWarnings()
	testenv.Check(t, err)
	t.Cleanup(func() {
		after, err := testenv.KernelWarnings()
		testenv.Check(t, err)
		for _, line := range after[len(before):] {
			// A guest that its host keeps waiting finds its timers slow.
			if !strings.Contains(line, lockedSendNotice) && !strings.Contains(line, "hrtimer: interrupt took") && !strings.Contains(line, "clocksource") {
				t.Errorf("the kernel warns: %s", line)
			}
		}
	})
}
