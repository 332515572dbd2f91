package engine

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"pepswitch/dataplane/afxdp"
	"pepswitch/internal/hostlink"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// newDriverRig has two ports on veths that are taken for a driver with the given verdict.
func newDriverRig(t *testing.T, config Config, verdict func(hostlink.Link) hostlink.Verdict) *rig {
	r := newVethRig(t, config, 0, netlab.VethOptions{})
	r.judge = verdict
	r.addVeth(1, netlab.VethOptions{})
	r.addVeth(2, netlab.VethOptions{})
	testenv.Check(t, r.add(1, "p1"), r.add(2, "p2"))
	return r
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	testenv.Eventually(r.t, "the log to say "+text, func() bool { return strings.Contains(r.logText(), text) })
}

func allowAll(hostlink.Link) hostlink.Verdict { return hostlink.Verdict{} }

func TestZeroCopyIsTriedOnlyWhenAskedForAndFallsBack(t *testing.T) {
	for _, asked := range []bool{false, true} {
		r := newDriverRig(t, Config{ZeroCopy: asked}, allowAll)
		r.crosses(1, 2, 60, 1514)
		p, tried := r.port(1), strings.Contains(r.logText(), "operation not supported")
		if p.ZeroCopy || p.XDPMode != "native" || tried != asked {
			t.Errorf("asked for: %t, tried: %t, port %+v", asked, tried, p)
		}
	}
}

func TestZeroCopysBuffersCarryFramesAndCountAnOverflow(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	mtu, sizes := singleBufferMTU, []int{60, 1514}
	if afxdp.HasMultiBuffer() {
		const room = afxdp.PageChunkSize - headroom
		mtu, sizes = 9000, append(sizes, chunkSize+1, room, room+1, afxdp.PageChunkSize, afxdp.PageChunkSize+1, 9014)
	}
	// Ports 1 and 2 share an arena, and ports 3 and 4 have one of each kind.
	for number := uint32(1); number <= 4; number++ {
		r.addVeth(number, netlab.VethOptions{MTU: mtu})
		r.zeroCopyLayout = number < 4
		testenv.Check(t, r.add(number, fmt.Sprint("p", number)))
	}
	r.crosses(1, 2, sizes...)
	r.crosses(3, 4, sizes...)
	resume := r.stall()
	sendNumbered(t, r.host(1), zeroCopyReceiveRing+100, 60)
	resume()
	r.balanced(uint64(4*len(sizes) + zeroCopyReceiveRing + 100))
	wantDrops(t, r, map[string]uint64{"rx_overflow": 100})
}

func TestAPortGetsNativeXDPOnceItsRemedyIsApplied(t *testing.T) {
	r := newDriverRig(t, Config{}, func(l hostlink.Link) (v hostlink.Verdict) {
		if l.MTU > 1400 {
			v.Native = hostlink.Objection{Why: "too large", Command: "lower it"}
		}
		return v
	})
	testenv.WantText(t, r.port(1).XDPMode+r.logText(), "generic", "too large: run `lower it`")
	testenv.Check(t, r.inside.SetMTU("p1", 1400))
	r.awaitPort(1, "native", func(p PortInfo) bool { return p.XDPMode == "native" })
	r.crosses(1, 2, 60)
}

func TestLLDPGoesByTheStackWhereTheDriverNeedsThat(t *testing.T) {
	r := newDriverRig(t, Config{}, func(hostlink.Link) hostlink.Verdict { return hostlink.Verdict{LLDPByStack: true} })
	// Only what comes from the stack passes a qdisc.
	attrs := netlink.QdiscAttrs{LinkIndex: r.link("p2").Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT}
	const rate = 1 << 27
	testenv.Check(t, r.inside.Netlink.QdiscAdd(&netlink.Tbf{QdiscAttrs: attrs, Rate: rate, Limit: 1 << 20, Buffer: netlink.Xmittime(rate, 1<<16)}))
	from, to := r.host(1), r.host(2)
	lldp := numbered(1, 100)
	binary.BigEndian.PutUint16(lldp[12:], 0x88cc)
	for _, frame := range [][]byte{numbered(0, 60), lldp, numbered(2, 60)} {
		testenv.Check(t, from.Send(frame))
		expect(t, to, frame)
	}
	r.balanced(3)
	qdiscs, err := r.inside.Netlink.QdiscList(r.link("p2"))
	testenv.Check(t, err)
	if sent := qdiscs[0].Attrs().Statistics.Basic; sent.Packets != 1 || sent.Bytes != 100 {
		t.Errorf("the stack sent %+v, want the LLDP frame alone", sent)
	}
}

func TestNoFrameIsTakenUntilAllPortsAreAttached(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	r.addVeth(1, netlab.VethOptions{})
	r.addVeth(2, netlab.VethOptions{})
	from := r.host(1)
	var sendErr error
	r.judge = func(l hostlink.Link) hostlink.Verdict {
		if l.Name == "p2" && !l.HasProgram { // port 1 is attached by now
			sendErr = from.Send(numbered(0, 60))
		}
		return hostlink.Judge(l)
	}
	stack, err := r.inside.OpenRaw("p1")
	testenv.Check(t, err)
	defer stack.Close()
	testenv.Check(t, r.inside.Do(func() error { return r.AddInterfaces(map[uint32]Interface{1: {Name: "p1"}, 2: {Name: "p2"}}) }), sendErr)
	expect(t, stack, numbered(0, 60))
	r.crosses(1, 2, 60)
	wantDrops(t, r, map[string]uint64{})
}

func TestPortsAreAddedAllOrNone(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	r.addVeth(1, netlab.VethOptions{})
	for second, want := range map[string]string{"nosuch": "no such interface", "p1": "already port 1"} {
		wantError(t, r.inside.Do(func() error { return r.AddInterfaces(map[uint32]Interface{1: {Name: "p1"}, 2: {Name: second}}) }), want)
		if l := r.link("p1").Attrs(); len(r.Ports())+len(r.reported()) > 0 || l.Xdp.Attached || l.Promisc > 0 {
			t.Errorf("with %s there are the ports %v, the reports %v and the link %+v", second, r.Ports(), r.reported(), l)
		}
	}
}

func TestAPortThatCannotSendSaysSo(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	testenv.Check(t, r.outside.SetMTU("h2", 1000))
	sendNumbered(t, r.host(1), 3, 1400)
	r.awaitPort(2, "at fault", func(p PortInfo) bool { return strings.Contains(p.Fault, "smaller MTU") })
	r.awaitLog(`"port does not work" port=2 interface=p2 why="it cannot send`)
	r.crosses(1, 2, 60)
	r.awaitPort(2, "well", func(p PortInfo) bool { return p.Fault == "" })
}

func TestOnlyAQueueThatStaysBlockedIsAFault(t *testing.T) {
	var watch sendWatch
	for i, step := range []struct {
		sent               uint64
		blocked, up, fault bool
	}{
		{5, true, true, false}, {9, true, true, false}, {9, true, true, true}, {9, false, true, true},
		{10, false, true, false}, {10, true, true, false}, {10, true, false, false},
	} {
		if fault := watch.look(sendWatch{sent: step.sent, blocked: step.blocked}, hostlink.Link{Up: step.up}); (fault != "") != step.fault {
			t.Errorf("step %d: %q", i, fault)
		}
	}
}

func TestAPortThatIsAttachedAgainAndAgainSaysSo(t *testing.T) {
	r := newVethRig(t, Config{}, 0, netlab.VethOptions{})
	r.addVeth(1, netlab.VethOptions{Queues: 8})
	testenv.Check(t, setQueues(r.outside, "h1", 8, 1), setQueues(r.inside, "p1", 1, 1), r.add(1, "p1"))
	for round := range uint32(manyRelapses) {
		attaches := func() int { return strings.Count(r.logText(), "attach it again") }
		testenv.Check(t, setQueues(r.inside, "p1", 2+round, 2+round))
		testenv.Eventually(t, "the port to let go", func() bool { return attaches() > int(round) })
		r.Buffers() // waits for the change to end
	}
	r.awaitPort(1, "at fault", func(p PortInfo) bool { return p.Fault != "" })
	r.awaitLog("again and again, because its queues changed")
}

func TestTheManualGivesTheSizesOfOneBuffer(t *testing.T) {
	manual, err := os.ReadFile(testenv.Root(t, "docs", "hosts.md"))
	testenv.Check(t, err)
	testenv.WantText(t, string(manual), fmt.Sprint("MTU is at most ", singleBufferMTU), fmt.Sprint("A frame over ", chunkSize-afxdp.Headroom, " bytes"))
}

func TestRelapsesRestLongerAndAreForgotten(t *testing.T) {
	var r relapses
	start, tries := time.Now(), []int{}
	for second := range 20 {
		for r.mayTry(7, start.Add(time.Duration(second)*time.Second)) {
			tries = append(tries, second)
		}
	}
	if got, want := fmt.Sprint(tries), "[0 0 0 0 1 3 6 10 15]"; got != want {
		t.Errorf("tries at %s, want %s", got, want)
	}
	if r.fault(r.last) == "" || r.fault(r.last.Add(calmTime+1)) != "" || !r.mayTry(8, r.last) {
		t.Errorf("%+v: want a fault until it is calm, and a try at once for another interface", r)
	}
}
