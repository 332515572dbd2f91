package hosts

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pepswitch/internal/hostlink"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func (r *rig) link(name string) netlink.Link {
	r.t.Helper()
	link, err := r.inside.Link(name)
	testenv.Check(r.t, err)
	return link
}

// addFilter gives a port somebody else's tc program, which lets all frames go on.
func (r *rig) addFilter(port string) {
	theirs, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_UNSPEC)), asm.Return()}})
	testenv.Check(r.t, err)
	defer theirs.Close()
	index := r.link(port).Attrs().Index
	testenv.Check(r.t,
		r.inside.Netlink.QdiscReplace(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}),
		r.inside.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: 7, Protocol: unix.ETH_P_ALL},
			Fd:          theirs.FD(), Name: "theirs", DirectAction: true,
		}))
}

// onTC lists the ports' clsact qdiscs and ingress filters.
func (r *rig) onTC() (found []string) {
	for _, port := range []string{"p1", "p2", "p3", "p4"} {
		qdiscs, err := r.inside.Netlink.QdiscList(r.link(port))
		testenv.Check(r.t, err)
		if !slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
			continue
		}
		found = append(found, port+" clsact")
		filters, err := r.inside.Netlink.FilterList(r.link(port), netlink.HANDLE_MIN_INGRESS)
		testenv.Check(r.t, err)
		for _, filter := range filters {
			found = append(found, port+" "+filter.(*netlink.BpfFilter).Name)
		}
	}
	return found
}

// Before Linux 6.6 the switch's programs hang from filters, which outlive it.
func TestAKilledSwitchOnTCStopsForwardingAndIsClearedUp(t *testing.T) {
	r := newRig(t, tcPath, netlab.VethOptions{})
	r.addFilter("p1")
	r.start(nil)
	r.addFilter("p2") // before 6.6, in the switch's own qdisc
	r.forwards()
	if port := r.port(1); port.Hook != "tc" || port.FastRxPackets == 0 {
		t.Fatalf("port %+v", port)
	}
	r.running.Kill()

	from, received := r.openRaw(r.left), func() uint64 { return r.link("p3").Attrs().Statistics.RxPackets }
	testenv.Eventually(t, "forwarding to stop", func() bool {
		before := received()
		testenv.Check(t, from.Send(r.udpFrame(0, 0)))
		time.Sleep(200 * time.Millisecond)
		return received() == before
	})

	// A switch that has no use for tc clears up too.
	r.path = slowPath
	r.start(nil)
	r.forwards()
	if got, want := r.onTC(), []string{"p1 clsact", "p1 theirs", "p2 clsact", "p2 theirs"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// becomeGuest replaces a host's veth by two taps with virtio's usual offloads, and copies frames between them as a
// hypervisor does. It returns the size of the longest frame so far.
func (r *rig) becomeGuest(h, neighbour *host) *atomic.Int64 {
	testenv.Check(r.t, r.inside.DeleteLink(h.port))
	var taps [2]*os.File
	for i, end := range []netlab.End{{Namespace: h.Namespace, Name: "eth0"}, {Namespace: r.inside, Name: h.port}} {
		testenv.Check(r.t, end.Namespace.Do(func() error {
			fd, _, err := hostlink.OpenTap(end.Name, unix.IFF_VNET_HDR)
			if err != nil {
				return err
			}
			taps[i] = os.NewFile(uintptr(fd), end.Name)
			return unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4|unix.TUN_F_TSO6)
		}), end.Namespace.SetUp(end.Name, true))
	}
	link, err := h.Link("eth0")
	testenv.Check(r.t, err)
	testenv.Check(r.t, h.Netlink.LinkSetHardwareAddr(link, h.mac))
	for i, bits := range []int{24, 64} {
		testenv.Check(r.t, h.AddAddress("eth0", netip.PrefixFrom(h.addresses[i], bits)), h.AddNeighbor("eth0", neighbour.addresses[i], neighbour.mac))
	}
	longest := new(atomic.Int64)
	var copying sync.WaitGroup
	for i, from := range taps {
		copying.Go(func() {
			for frame := make([]byte, 1<<17); ; {
				n, err := from.Read(frame)
				if err != nil {
					return
				}
				if i == 0 && int64(n) > longest.Load() {
					longest.Store(int64(n))
				}
				_, _ = taps[1-i].Write(frame[:n]) // TCP makes up for a loss
			}
		})
	}
	r.t.Cleanup(func() { testenv.Check(r.t, taps[0].Close(), taps[1].Close()); copying.Wait() })
	return longest
}

func TestAGuestWithTSOSendsThroughALabel(t *testing.T) {
	r := newRig(t, tcPath, netlab.VethOptions{})
	longest := r.becomeGuest(r.left, r.right)
	r.becomeGuest(r.right, r.left)
	r.start(nil)
	for family := range udpOverhead {
		r.streamTCP(family, 2<<20)
	}
	if port := r.port(1); longest.Load() < 3000 || port.FastRxPackets < port.RxPackets*9/10 || r.dropped("too_big") > 0 {
		t.Errorf("the longest frame had %d bytes, %d were too big, and the port is %+v", longest.Load(), r.dropped("too_big"), port)
	}
}

func TestAMacvlanIsWarnedOfUnlessItGetsAllFrames(t *testing.T) {
	const warning = "only broadcasts and frames for its own address"
	for mode, warned := range map[netlink.MacvlanMode]bool{netlink.MACVLAN_MODE_BRIDGE: true, netlink.MACVLAN_MODE_PASSTHRU: false} {
		t.Run(fmt.Sprint("warned ", warned), func(t *testing.T) {
			r := newRig(t, tcPath, netlab.VethOptions{})
			testenv.Check(t, r.inside.SetUp("p1", false), r.inside.Netlink.LinkSetName(r.link("p1"), "under"), r.inside.SetUp("under", true))
			attrs := netlink.NewLinkAttrs()
			attrs.Name, attrs.ParentIndex = "p1", r.link("under").Attrs().Index
			testenv.Check(t, r.inside.Netlink.LinkAdd(&netlink.Macvlan{LinkAttrs: attrs, Mode: mode}), r.inside.SetUp("p1", true))
			findings, err := r.inside.Output(exec.Command(testenv.Binary(t), "doctor", "p1"))
			testenv.Check(t, err)
			r.start(nil)
			if strings.Contains(findings, warning) != warned || strings.Contains(r.running.log(), warning) != warned {
				t.Errorf("doctor says:\n%s", findings)
			}
			if !warned {
				testenv.Eventually(t, "the link", func() bool { return r.port(1).LinkUp })
				testenv.Check(t, r.left.AddNeighbor("eth0", r.right.addresses[ipv4], r.right.mac))
				r.streamTCP(ipv4, 1<<20)
			}
		})
	}
}
