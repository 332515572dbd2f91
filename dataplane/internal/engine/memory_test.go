package engine

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"

	"pepswitch/internal/testenv"
)

func received(m *MemoryPort) (frames [][]byte) {
	buf := make([]byte, jumboSize)
	for n, ok := m.Receive(buf); ok; n, ok = m.Receive(buf) {
		frames = append(frames, slices.Clone(buf[:n]))
	}
	return frames
}

func wantDrops(t *testing.T, r *rig, want map[string]uint64) {
	t.Helper()
	if diff := cmp.Diff(want, r.dropped()); diff != "" {
		t.Errorf("drops (-want +got):\n%s", diff)
	}
}

// twoCPUs gives the engine two workers.
func twoCPUs(t testing.TB) (cpus []int) {
	var allowed unix.CPUSet
	testenv.Check(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := range maxCPU {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	if len(cpus) < 2 {
		testenv.Missing(t, "needs two CPUs")
	}
	return cpus[:2]
}

func TestFramesOfEverySizeCrossInOrder(t *testing.T) {
	r := newRig(t, Config{Manual: true})
	in, out := r.memory(1), r.memory(2)
	random := rand.New(rand.NewPCG(1, 1))
	var total uint64
	for range 10 { // enough to wrap the rings
		var sent [][]byte
		for n := range BatchSize + 1 {
			size := []int{18, 60, chunkSize - headroom, chunkSize - headroom + 1, MaxFrame, 18 + random.IntN(2000)}[n%6]
			sent = append(sent, numbered(n, size))
			total += uint64(size)
			if !in.Send(sent[n]) {
				t.Fatalf("frame %d was refused", n)
			}
		}
		r.Step()
		if got := received(out); !slices.EqualFunc(got, sent, bytes.Equal) {
			t.Fatalf("%d frames came out of %d, or they differ", len(got), len(sent))
		}
	}
	if rx, tx := r.port(1).Counters, r.port(2).Counters; rx.RxBytes != total || tx.TxBytes != total || tx.TxPackets != 10*(BatchSize+1) {
		t.Errorf("counters %+v and %+v, want %d bytes", rx, tx, total)
	}
	if in.Send(make([]byte, MaxFrame+1)) {
		t.Error("a frame past the limit was taken")
	}
}

func TestEachRefusalHasItsReason(t *testing.T) {
	for name, c := range map[string]struct {
		in, out  PortConfig
		linkDown bool
		reason   string
	}{
		"ingress down": {in: PortConfig{Down: true}, reason: "port_down"},
		"no receive":   {in: PortConfig{NoReceive: true}, reason: "port_blocked"},
		"egress down":  {out: PortConfig{Down: true}, reason: "port_down"},
		"no forward":   {out: PortConfig{NoForward: true}, reason: "port_blocked"},
		"no link":      {linkDown: true, reason: "port_down"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{Manual: true})
			in, out := r.memory(1), r.memory(2)
			testenv.Check(t, errors.Join(r.Configure(1, c.in), r.Configure(2, c.out)))
			out.SetLink(!c.linkDown)
			in.Send(numbered(1, 60))
			r.Step()
			wantDrops(t, r, map[string]uint64{c.reason: 1})
			if len(received(out)) > 0 || r.port(1).Counters.RxDropped+r.port(2).Counters.TxDropped != 1 {
				t.Errorf("the frame left, or no port counted it: %+v", r.Ports())
			}
		})
	}
}

func TestAFullEgressCountsItsOverflow(t *testing.T) {
	r := newRig(t, Config{Manual: true})
	in, out := r.memory(1), r.memory(2)
	const sent = 2000
	for n := range sent {
		in.Send(numbered(n, 1500))
		r.Step()
	}
	wantDrops(t, r, map[string]uint64{"tx_overflow": uint64(sent - len(received(out)))})
}

func TestFloodToTheMostPorts(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	r := newRig(t, Config{Manual: true, NewHandler: flood})
	in := r.memory(1)
	copies := 0
	for number := uint32(2); number <= MaxPorts; number++ {
		r.memory(number).SetSink(func([]byte) { copies++ })
	}
	_, err := r.AddMemory(MaxPorts+1, "extra")
	wantError(t, err, "at most 256 ports")
	for n := range BatchSize + 1 {
		in.Send(numbered(n, 60+n%2*9000))
	}
	r.Step()
	if want := (BatchSize + 1) * (MaxPorts - 1); copies != want {
		t.Errorf("%d copies, want %d; drops %v", copies, want, r.dropped())
	}
}

func TestPortNumbersAndNames(t *testing.T) {
	r := newRig(t, Config{Manual: true})
	top := r.memory(MaxPortNumber)
	for number, want := range map[uint32]string{0: "between 1 and 65279", MaxPortNumber + 1: "between 1 and 65279", MaxPortNumber: "already port 65279"} {
		_, err := r.AddMemory(number, "other")
		wantError(t, err, want)
	}
	_, err := r.AddMemory(1, "m65279")
	wantError(t, err, "already port 65279")
	wantError(t, r.Remove(1), "no port 1")
	top.SetLink(false)
	top.SetLink(false)
	testenv.Check(t, r.Remove(MaxPortNumber))
	top.SetLink(true)
	want := []string{"add 65279 m65279 up=true", "modify 65279 m65279 up=false", "delete 65279 m65279 up=false"}
	if diff := cmp.Diff(want, r.reported()); diff != "" {
		t.Error(diff)
	}
}

func TestBadCPUsAreRefused(t *testing.T) {
	for want, cpus := range map[string][]int{"listed twice": {0, 0}, "no CPU -1": {-1}, "cannot run a worker on CPU 1023": {1023}} {
		_, err := New(Config{CPUs: cpus, NewHandler: patchPairs})
		wantError(t, err, want)
	}
}

func TestSubmitKeepsOrderPastAFullMailbox(t *testing.T) {
	for _, manual := range []bool{false, true} {
		r := newRig(t, Config{Manual: manual})
		out, w := r.memory(1), r.workers[0]
		var sent [][]byte
		for n := range 3 * mailboxSize {
			sent = append(sent, numbered(n, 60))
			testenv.Check(t, r.Submit(sent[n], func(_ Handler, f Frame) { w.Send(w.Port(1), f) }))
		}
		r.Quiesce()
		if got := received(out); !slices.EqualFunc(got, sent, bytes.Equal) {
			t.Errorf("manual %t: %d frames of %d, or out of order", manual, len(got), len(sent))
		}
		wantError(t, r.Submit(make([]byte, MaxFrame+1), nil), "limit of 16128")
		testenv.Check(t, r.Close())
		if err := r.Submit(sent[0], nil); !errors.Is(err, ErrClosed) {
			t.Errorf("Submit after Close: %v", err)
		}
	}
}

func TestQuiesceWaitsForTheBatchInProgress(t *testing.T) {
	var generation, finished atomic.Int64
	var wantNewerThan atomic.Int64
	var stale atomic.Bool
	r := newRig(t, Config{NewHandler: func(w *Worker) Handler {
		return handlerFunc(func(_ *Port, frames []Frame) {
			seen := generation.Load()
			runtime.Gosched()
			for _, f := range frames {
				w.Free(f)
			}
			if seen < wantNewerThan.Load() {
				stale.Store(true)
			}
			finished.Add(1)
		})
	}})
	in, frame := r.memory(1), numbered(1, 60)
	for finished.Load() < 500 {
		in.Send(frame)
		runtime.Gosched()
		next := generation.Add(1)
		r.Quiesce()
		wantNewerThan.Store(next)
	}
	if stale.Load() {
		t.Error("a batch from before Quiesce ended after it")
	}
}

// Buffers move from one worker to the other while ports come and go.
func TestTwoWorkersShareAnEgress(t *testing.T) {
	r := newRig(t, Config{CPUs: twoCPUs(t), NewHandler: flood})
	const each = 20_000
	var arrived atomic.Int64
	var disorder atomic.Bool
	next := map[int]int{} // by frame size
	inputs := []*MemoryPort{r.memory(1), r.memory(2)}
	r.memory(3).SetSink(func(frame []byte) {
		if !bytes.Equal(frame, numbered(next[len(frame)], len(frame))) {
			disorder.Store(true)
		}
		next[len(frame)]++
		arrived.Add(1)
	})
	var senders sync.WaitGroup
	for i, in := range inputs {
		senders.Go(func() {
			for n := range each {
				for !in.Send(numbered(n, 60+i)) {
					runtime.Gosched()
				}
			}
		})
	}
	for range 10 {
		r.memory(4)
		testenv.Check(t, r.Remove(4))
	}
	senders.Wait()
	testenv.Eventually(t, "all frames", func() bool { return arrived.Load() == 2*each })
	if disorder.Load() || inputs[0].receiver == inputs[1].receiver {
		t.Error("frames were reordered or changed, or one worker had both ports")
	}
}

func TestArenaHandsEachBufferToOneOwner(t *testing.T) {
	a, err := new(Engine).addArena(300, chunkSize)
	testenv.Check(t, err)
	defer a.unmap() //nolint:errcheck // the test is over
	owned := make([]atomic.Bool, 300)
	var owners sync.WaitGroup
	for seed := range uint64(4) {
		owners.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 5000 {
				taken := a.pop(nil, 1+random.IntN(100))
				for _, index := range taken {
					if owned[index].Swap(true) {
						t.Errorf("buffer %d has two owners", index)
					}
				}
				for _, index := range taken {
					owned[index].Store(false)
				}
				a.push(taken)
			}
		})
	}
	owners.Wait()
	if left := a.pop(nil, 1000); len(left) != 300 {
		t.Errorf("%d buffers are left of 300", len(left))
	}
}

func TestThePacketPathAllocatesNothing(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector allocates")
	}
	r := newRig(t, Config{Manual: true, NewHandler: flood})
	in, frame := r.memory(1), numbered(1, 60)
	r.memory(2).SetSink(func([]byte) {})
	if n := testing.AllocsPerRun(100, func() { in.Send(frame); r.Step() }); n > 0 {
		t.Errorf("%v allocations a frame", n)
	}
}
