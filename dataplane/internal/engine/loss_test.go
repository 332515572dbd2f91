package engine

import (
	"errors"
	"math/rand/v2"
	"sync"
	"testing"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// stall keeps the first worker busy until the returned function is called.
func (r *rig) stall() (resume func()) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	testenv.Check(r.t, r.workers[0].post(func(*Worker) { close(stalled); <-resumed }))
	<-stalled
	resume = sync.OnceFunc(func() { close(resumed) })
	r.t.Cleanup(resume) // or a failure would leave Close waiting for the worker
	return resume
}

func sendNumbered(t *testing.T, from *netlab.RawSocket, count, size int) {
	t.Helper()
	for n := range count {
		testenv.Check(t, netlabtest.Send(from, numbered(n, size)))
	}
}

// balanced waits until every frame that came in has left or been dropped.
func (r *rig) balanced(arrived uint64) {
	r.t.Helper()
	testenv.Eventually(r.t, "the counters to add up", func() bool {
		var in, out uint64
		for _, p := range r.Ports() {
			in, out = in+p.Counters.RxPackets, out+p.Counters.TxPackets
		}
		for _, count := range r.Drops() {
			out += count
		}
		return in == arrived && out == arrived
	})
}

func TestOverflowInTheKernelIsCounted(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	from, to := r.host(1), r.host(2)
	resume := r.stall()
	sendNumbered(t, from, shareBuffers+100, 60)
	resume()
	for n := range shareBuffers {
		expect(t, to, numbered(n, 60))
	}
	r.balanced(shareBuffers + 100)

	// That burst has earned the socket more buffers.
	testenv.Eventually(t, "a deeper socket", func() bool { return r.Buffers().Receiving == (maxShares+1)*shareBuffers })
	resume = r.stall()
	sendNumbered(t, from, maxShares*shareBuffers, 60)
	resume()
	r.balanced((maxShares+1)*shareBuffers + 100)
	testenv.Check(t, r.Remove(1))
	wantDrops(t, r, map[string]uint64{"rx_overflow": 100})
}

func TestFramesThatTheInterfaceRefusesAreCounted(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	testenv.Check(t, r.outside.SetMTU("h2", 1000))
	from, to := r.host(1), r.host(2)
	sizes := []int{1400, 1400, 100, 1400, 200, 300, 1400}
	resume := r.stall()
	for _, size := range sizes {
		testenv.Check(t, from.Send(numbered(0, size)))
	}
	resume()
	for _, size := range []int{100, 200, 300} {
		expect(t, to, numbered(0, size))
	}
	r.balanced(uint64(len(sizes)))
	wantDrops(t, r, map[string]uint64{"tx_error": 4})
	if c := r.port(2).Counters; c.TxBytes != 600 || c.TxDropped != 4 {
		t.Errorf("counters %+v", c)
	}
}

// The interface goes down before the engine hears of it.
func TestFramesForADownedInterfaceDoNotLeaveLater(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	from, to := r.host(1), r.host(2)
	func() {
		r.changing.Lock()
		defer r.changing.Unlock()
		testenv.Check(t, r.inside.SetUp("p2", false))
		sendNumbered(t, from, 10, 60)
		r.balanced(10)
		testenv.Check(t, r.inside.SetUp("p2", true))
	}()
	wantDrops(t, r, map[string]uint64{"port_down": 10})
	r.awaitPort(2, "up", isUp)
	testenv.Check(t, from.Send(numbered(99, 60)))
	expect(t, to, numbered(99, 60))
}

func TestOversizedAndTinyFramesAreCounted(t *testing.T) {
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{MTU: MaxMTU})
	func() {
		r.changing.Lock() // so that the port stays on an interface that is too large for it
		defer r.changing.Unlock()
		testenv.Check(t, errors.Join(r.inside.SetMTU("p1", 20000), r.outside.SetMTU("h1", 20000)))
		testenv.Check(t, r.host(1).Send(numbered(0, MaxFrame+1)))
		r.balanced(1)
	}()
	w := r.workers[0]
	for _, size := range []int{0, ethernetHeader - 1} {
		testenv.Check(t, r.Submit(make([]byte, size), func(_ Handler, f Frame) { w.Send(w.Port(2), f) }))
	}
	r.Quiesce()
	wantDrops(t, r, map[string]uint64{"too_big": 1, "runt": 2})
}

// A shaper holds on to frames, and so to their buffers, long after they were sent.
func TestASlowLinkDoesNotStarveOtherPorts(t *testing.T) {
	r := newVethRig(t, Config{}, 4, netlab.VethOptions{})
	testenv.Check(t, errors.Join(r.Remove(2), r.inside.DeleteLink("p2")))
	testenv.Check(t, netlab.Wire{Middle: netlabtest.Namespace(t), Name: "slow",
		A: netlab.End{Namespace: r.inside, Name: "p2"}, B: netlab.End{Namespace: r.outside, Name: "h2"},
	}.Connect(netlab.WireOptions{Rate: 100_000, Queue: 10 << 20}))
	testenv.Check(t, r.add(2, "p2"))
	from := r.host(1)
	for round := range uint64(12) {
		sendNumbered(t, from, 500, 1000)
		r.balanced((round + 1) * 500)
	}
	r.crosses(3, 4, 60)
	if drops := r.dropped(); drops["rx_overflow"]+drops["no_buffer"] > 0 {
		t.Errorf("drops %v", drops)
	}
}

func TestForwardingOnVethsAllocatesNothing(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector allocates")
	}
	r := newVethRig(t, Config{}, 2, netlab.VethOptions{})
	r.closeLoop()
	defer r.stall()()
	r.changing.Lock() // keeps the monitor, which does allocate, still
	defer r.changing.Unlock()
	sendNumbered(t, r.host(1), 10, 60)
	w := r.workers[0]
	if n := testing.AllocsPerRun(1000, func() { w.serve(&w.inputs[0]); w.inputs[0].queue.replenish(w) }); n > 0 {
		t.Errorf("%v allocations a batch", n)
	}
	if sent := r.port(2).Counters.TxPackets; sent < 10 {
		t.Errorf("only %d frames were forwarded", sent)
	}
}

func TestBuffersSurviveBurstsDropsAndFlaps(t *testing.T) {
	random := rand.New(rand.NewPCG(12, 0))
	r := newVethRig(t, Config{NewHandler: func(w *Worker) Handler {
		count := 0
		return handlerFunc(func(_ *Port, frames []Frame) {
			for _, f := range frames {
				if count++; count%61 == 0 {
					w.Count(drop.ByRule, 0, nil)
					w.Free(f)
				} else {
					w.Send(w.Port(2), f)
				}
			}
		})
	}}, 2, netlab.VethOptions{MTU: 3000})
	r.closeLoop()
	from, pool := r.host(1), uint64(r.umemBuffers())
	settle := func() {
		testenv.Eventually(t, "every frame to end", func() bool {
			before := r.port(1).Counters.RxPackets
			r.Buffers() // the worker makes a whole round between the two calls
			buffers := r.Buffers()
			return buffers.Sending == 0 && buffers.Receiving >= 2*shareBuffers && buffers.Receiving%shareBuffers == 0 && r.port(1).Counters.RxPackets == before
		})
	}
	for round := 0; r.port(1).Counters.RxPackets < 100*pool; round++ {
		for n := range 1 + 2*random.IntN(100) {
			_ = from.Send(numbered(n, []int{60, 61, 1514, 3000}[random.IntN(4)])) // the loop may have filled the veth
		}
		if round%3 == 0 {
			end := []netlab.End{{Namespace: r.inside, Name: "p2"}, {Namespace: r.outside, Name: "h2"}}[round%2]
			testenv.Check(t, errors.Join(end.Namespace.SetUp(end.Name, false), end.Namespace.SetUp(end.Name, true)))
			r.awaitPort(2, "up", isUp)
		}
		settle()
	}
	r.balanced(r.port(1).Counters.RxPackets)

	// The port takes as long a burst as it did at first.
	overflow, resume := r.dropped()["rx_overflow"], r.stall()
	defer resume() // only after the count: the loop brings the frames back faster than buffers are returned
	sendNumbered(t, from, shareBuffers, 60)
	if now := r.dropped()["rx_overflow"]; now != overflow {
		t.Errorf("%d frames of a burst were lost", now-overflow)
	}
}
