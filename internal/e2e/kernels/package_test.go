package kernels

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pepswitch/internal/control"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// TestThePackageUnderSystemd installs the two packages that `make test-kernels` has built.
func TestThePackageUnderSystemd(t *testing.T) {
	if os.Getenv(testenv.SystemdVariable) == "" {
		t.Skip("runs in a guest with systemd, under `make test-kernels`")
	}
	wantQuietKernel(t)
	// One port runs on XDP and one on tc, and the unit must allow both.
	left, right := newNode(t, "single1b"), newNode(t, "intel2b")
	root, err := netlab.Current()
	testenv.Check(t, err)
	defer root.Close()
	machine := node{root, t}
	l := &line{t: t, left: left, middle: machine, right: right, ports: [2]string{"single1a", "intel2a"}, ends: [2]string{"single1b", "intel2b"}}
	l.bringUp()
	testenv.Eventually(t, "systemd", func() bool {
		return strings.HasPrefix(machine.sh("systemctl is-active basic.target || true"), "active")
	})

	// dpkg would take minutes to read what the host has installed, and the package needs none of it.
	testenv.Check(t, unix.Mount("dpkg", "/var/lib/dpkg", "tmpfs", 0, ""))
	install := func(version string) {
		machine.sh("dpkg -i %q", testenv.Root(t, "bin", "guest", "pepswitch_"+version+"_amd64.deb"))
	}
	property := func(name string) string {
		return strings.TrimSpace(machine.sh("systemctl show --value --property %s pepswitch", name))
	}
	write := func(name, text string) {
		testenv.Check(t, os.MkdirAll("/etc/pepswitch", 0o755), os.WriteFile(filepath.Join("/etc/pepswitch", name), []byte(text), 0o644))
	}
	sw := &instance{t: t, client: control.DialSocket("pep0", "/run/pepswitch/pep0.ctl")}
	wantRunning := func(version string) {
		t.Helper()
		awaitLinks(t, sw.client)
		left.ping(rightAddress)
		if state := sw.state(); !strings.HasPrefix(state.Version, version) || !state.Ports[0].Fast || state.Ports[1].Hook != "tc" {
			t.Errorf("version %s with the ports %+v, want %s on the fast path", state.Version, state.Ports, version)
		}
	}
	defer func() {
		if t.Failed() {
			t.Log(machine.sh("journalctl --no-pager --lines 40"))
		}
	}()

	install("1.0")
	if state := property("ActiveState") + " " + property("UnitFileState"); state != "inactive disabled" {
		t.Errorf("after installing, the service is %s", state)
	}

	write("pepswitch.yaml", "port: [1=single1a, 2=intel2a]\nflows: rules\n")
	write("rules", "# none yet\n")
	machine.sh("systemctl enable --now pepswitch")
	awaitLinks(t, sw.client)
	started := property("MainPID")

	write("rules", patchRules)
	machine.sh("systemctl reload pepswitch")
	wantRunning("1.0")
	testenv.WantText(t, machine.sh("journalctl --no-pager --unit pepswitch"), "reloaded")

	install("1.1")
	wantRunning("1.0")
	if pid := property("MainPID"); pid != started {
		t.Errorf("a reload and an upgrade replaced process %s by %s", started, pid)
	}
	machine.sh("systemctl restart pepswitch")
	wantRunning("1.1")

	const socket = "unix:/run/pepswitch-controller/socket"
	write("controller.yaml", "version: 1\nlisten: "+socket+"\nview: off\n"+
		"switches: [{name: west, dpid: 1, clients: [{port: 1, gateways: [198.18.0.254/24]}]}]\n")
	write("pepswitch.yaml", "port: [1=single1a, 2=intel2a]\ndpid: 1\ncontroller: "+socket+"\n")
	machine.sh("systemctl enable --now pepswitch-controller; systemctl restart pepswitch")
	testenv.Eventually(t, "the gateway that the controller sets up to answer", func() bool {
		return left.sh("ping -c 1 -W 1 198.18.0.254 >/dev/null || echo silent") == ""
	})
	machine.sh("systemctl reload pepswitch-controller")
	testenv.Eventually(t, "the controller to reload", func() bool {
		return strings.Contains(machine.sh("journalctl --no-pager --unit pepswitch-controller"), "configuration reloaded")
	})

	machine.sh("dpkg --remove pepswitch")
	if state := machine.sh("systemctl is-active pepswitch-controller || true"); state != "inactive\n" {
		t.Errorf("after removal, the controller is %s", state)
	}
	if state := property("ActiveState") + " " + property("LoadState"); state != "inactive not-found" {
		t.Errorf("after removal, the service is %s", state)
	}
	if left := machine.sh("find /usr/bin /etc/systemd/system -name 'pepswitch*'"); left != "" {
		t.Errorf("removal left %s", left)
	}
	link, err := machine.Link("single1a")
	testenv.Check(t, err)
	if attrs := link.Attrs(); attrs.Xdp.Attached || attrs.Promisc > 0 {
		t.Errorf("removal left the interface as %+v", attrs)
	}
}
