package hosts

import (
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func (r *rig) awaitNothingHeld() {
	r.t.Helper()
	testenv.Eventually(r.t, "no program and no promiscuous port", func() bool {
		attached, promiscuous := r.held()
		return len(attached)+len(promiscuous) == 0
	})
}

// loadUntilTheEnd sends a few thousand frames a second from left.
func (r *rig) loadUntilTheEnd() {
	from, frame, done := r.openRaw(r.left), r.udpFrame(0, 0), make(chan struct{})
	go func() {
		defer close(done)
		for r.t.Context().Err() == nil {
			for range 5 {
				_ = from.Send(frame) // may fail while a program is attached or removed
			}
			time.Sleep(time.Millisecond)
		}
	}()
	r.t.Cleanup(func() { <-done })
}

func TestTwentyRestartsAfterKill(t *testing.T) {
	r := newRig(t, fastPath, netlab.VethOptions{})
	r.loadUntilTheEnd()
	for restart := range 21 {
		r.path = []path{fastPath, slowPath}[restart/2%2]
		r.start(nil)
		if attached, promiscuous := r.held(); len(attached) != 4 || len(promiscuous) != 4 {
			t.Fatalf("while the switch runs, %v have a program and %v are promiscuous", attached, promiscuous)
		}
		testenv.Eventually(t, "the load to cross", func() bool { return r.port(4).TxPackets >= 20 })
		r.running.Kill()
		if restart%2 == 0 { // the others start again at once
			r.awaitNothingHeld()
		}
	}
}

func TestACleanStopLeavesNothing(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := startRig(t, p, netlab.VethOptions{})
		r.loadUntilTheEnd()
		testenv.Check(t, r.running.Stop())
		r.awaitNothingHeld()
	})
}

func TestASecondSwitchIsRefused(t *testing.T) {
	r := startRig(t, fastPath, netlab.VethOptions{})
	testenv.WantText(t, r.refusal(), `"p1"`, "in use by the XDP program", "stop the switch")
	r.forwards()
	if _, promiscuous := r.held(); len(promiscuous) != 4 {
		t.Errorf("only %v are still promiscuous", promiscuous)
	}
}

func TestSomeoneElsesProgramIsLeftAlone(t *testing.T) {
	r := newRig(t, fastPath, netlab.VethOptions{})
	const xdpPass = 2
	theirs, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "their_firewall", Type: ebpf.XDP,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()}})
	testenv.Check(t, err)
	defer theirs.Close()
	programOnP3 := func() uint32 {
		link, err := r.inside.Link("p3")
		testenv.Check(t, err)
		return link.Attrs().Xdp.ProgId
	}
	link, err := r.inside.Link("p3")
	testenv.Check(t, err)
	testenv.Check(t, r.inside.Do(func() error { return netlink.LinkSetXdpFd(link, theirs.FD()) }))
	id := programOnP3()

	testenv.WantText(t, r.refusal(), `"p3"`, fmt.Sprintf(`"their_firewall" (id %d)`, id), "ip link set p3 xdp off")
	if attached, promiscuous := r.held(); !slices.Equal(attached, []string{"p3"}) || len(promiscuous) > 0 || programOnP3() != id {
		t.Errorf("afterwards %v have a program and %v are promiscuous", attached, promiscuous)
	}
}

func TestAMissingCapabilityIsNamed(t *testing.T) {
	setpriv := testenv.NeedTool(t, "setpriv")
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{})
		for without, want := range map[string]string{
			"-net_raw":        "lacks CAP_NET_RAW;",
			"-net_admin":      "lacks CAP_NET_ADMIN;",
			"-bpf,-sys_admin": "lacks CAP_BPF;",
			"-all":            "lacks CAP_NET_RAW, CAP_NET_ADMIN, CAP_BPF;",
		} {
			testenv.WantText(t, r.refusal(setpriv, "--bounding-set", without), want, "sudo", "setcap cap_net_raw,cap_net_admin,cap_bpf,cap_perfmon,cap_ipc_lock=ep")
		}
		r.start([]string{setpriv, "--bounding-set", "-all,+net_raw,+net_admin,+bpf,+perfmon,+ipc_lock"})
		r.untilPathUsed(func() { r.streamTCP(ipv4, 100<<10) })
	})
}

func TestASmallMemlockLimitIsExplained(t *testing.T) {
	limited := []string{testenv.NeedTool(t, "prlimit"), "--memlock=65536", testenv.NeedTool(t, "setpriv"), "--bounding-set", "-ipc_lock"}
	r := newRig(t, fastPath, netlab.VethOptions{})
	said := r.refusal(limited...)
	testenv.WantText(t, said, "memlock limit of 65536 bytes", "ulimit -l", "CAP_IPC_LOCK")
	if !regexp.MustCompile(`each queue of each port counts \d{8}`).MatchString(said) {
		t.Errorf("the bytes needed are missing from:\n%s", said)
	}
	r.awaitNothingHeld()
}
