package rig

import (
	"errors"
	"testing"
	"time"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/testenv"
)

var thousandFlows = traffic.Spec{Workload: traffic.PE, Flows: 1000}

// newRig builds a rig around a bare forwarder, which works on cpus if they are given.
func newRig(t *testing.T, config Config, kind forwarder.Kind, cpus ...int) (*Rig, forwarder.Forwarder) {
	t.Helper()
	testenv.NeedRoot(t)
	var err error
	if config.CPUs, err = Place(1); err != nil {
		t.Fatal(err)
	}
	if cpus == nil {
		cpus = config.CPUs
	}
	r, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	f, err := forwarder.Start(t.Context(), kind, forwarder.Config{Namespace: r.Switch, In: In, Out: Out, CPUs: cpus})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return r, f
}

func spareCPU(t *testing.T) int {
	t.Helper()
	allowed, err := machine.AllowedCPUs()
	if err != nil || len(allowed) < 2 {
		testenv.Missing(t, "two CPUs are needed")
	}
	return allowed[0]
}

func TestEachFlowIsSentOnce(t *testing.T) {
	for _, flows := range []int{1, inFlight, inFlight + 1, 70_000} {
		r, _ := newRig(t, Config{Traffic: traffic.Spec{Workload: traffic.PE, Flows: flows}, Unchanged: true}, forwarder.BareXDP)
		if elapsed, err := r.SendEachFlow(t.Context()); err != nil || elapsed <= 0 || r.Frames() != uint64(flows) {
			t.Errorf("%d flows: %d frames in %v, error %v", flows, r.Frames(), elapsed, err)
		}
	}
}

func TestAForwarderThatDoesNoWorkFails(t *testing.T) {
	for _, workload := range []traffic.Workload{traffic.PE, traffic.P, traffic.Egress} {
		r, _ := newRig(t, Config{Traffic: traffic.Spec{Workload: workload, Flows: 10}}, forwarder.BareXDP)
		if _, err := r.SendEachFlow(t.Context()); !errors.Is(err, ErrWrong) || r.Frames() != 0 {
			t.Errorf("%s: counted %d frames, error %v", workload, r.Frames(), err)
		}
	}
}

func TestLostFramesFailTheRun(t *testing.T) {
	r, _ := newRig(t, Config{Traffic: thousandFlows, Unchanged: true}, forwarder.BareXDP)
	if err := r.Start(); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "frames to go round", func() bool { return r.Frames() > 10*inFlight })
	if err := r.Switch.SetUp(Out, false); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the loop to die", func() bool {
		before := r.Frames()
		time.Sleep(20 * time.Millisecond)
		return r.Frames() == before
	})
	r.patience = 50 * time.Millisecond
	if err := r.Stop(t.Context()); !errors.Is(err, ErrLost) {
		t.Errorf("got %v", err)
	}
}

func TestAnExtraFrameFailsTheRun(t *testing.T) {
	r, _ := newRig(t, Config{Traffic: thousandFlows, Unchanged: true}, forwarder.BareXDP)
	if _, err := r.sender.Send([][]byte{thousandFlows.Frame(0, 60)}); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the frame", func() bool { return r.tester.Counts().Retired == 1 })
	if err := r.Stop(t.Context()); !errors.Is(err, ErrDuplicated) {
		t.Errorf("got %v", err)
	}
}

func TestWorkOnAnotherCPUFailsTheRun(t *testing.T) {
	r, _ := newRig(t, Config{Traffic: thousandFlows, Unchanged: true}, forwarder.BareAFXDP, spareCPU(t))
	if _, err := r.SendEachFlow(t.Context()); !errors.Is(err, ErrStrayed) {
		t.Errorf("got %v", err)
	}
}

func TestProbesIncludeTheTimeInTheForwarder(t *testing.T) {
	spareCPU(t)
	r, f := newRig(t, Config{Traffic: thousandFlows, Unchanged: true, Probes: 1000}, forwarder.BareAFXDP)
	const held = 50 * time.Millisecond
	if err := f.Pause(); err != nil {
		t.Fatal(err)
	}
	// The clock starts when the first frame is known to have been stamped.
	resumed := make(chan error, 1)
	nextFlow, calls := thousandFlows.Order(1), 0
	start := time.Now()
	probes, err := r.Probe(t.Context(), 100, 3*time.Second, func() uint32 { // long enough for a second frame after any pause
		if calls++; calls == 2 {
			time.Sleep(held)
			resumed <- f.Resume()
		}
		return nextFlow()
	})
	if err != nil || len(resumed) != 1 || <-resumed != nil {
		t.Fatalf("error %v after %d frames", err, calls)
	}
	if len(probes.Delays)+int(probes.Lost) != calls || probes.Delays[0] < held || probes.Delays[0] > time.Since(start) {
		t.Errorf("%d frames, of which the first was held for %v, gave %+v", calls, held, probes)
	}
}
