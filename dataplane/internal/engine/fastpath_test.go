package engine

import (
	"errors"
	"strings"
	"sync"
	"testing"

	"github.com/cilium/ebpf"

	"pepswitch/dataplane/afxdp"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

type gateState struct {
	receive, redirect bool
	mtu               int
}

// A spyPort records what the engine tells a FastPort.
type spyPort struct {
	program *ebpf.Program
	sockets *ebpf.Map

	mu       sync.Mutex
	state    gateState
	counters FastCounters
	closed   bool
}

func (s *spyPort) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *spyPort) Program() *ebpf.Program { return s.program }
func (s *spyPort) SetState(state FastState) {
	s.locked(func() { s.state = gateState{state.Receive, state.Redirect, state.MTU} })
}
func (s *spyPort) Counters() (c FastCounters) { s.locked(func() { c = s.counters }); return c }

func (s *spyPort) Close() error {
	s.locked(func() { s.closed = true })
	return errors.Join(s.program.Close(), s.sockets.Close())
}

func (s *spyPort) await(t *testing.T, what string, want gateState) {
	t.Helper()
	testenv.Eventually(t, what, func() (ok bool) { s.locked(func() { ok = s.state == want }); return ok })
}

type fastPathFunc func(FastPortSetup) (FastPort, error)

func (f fastPathFunc) Open(setup FastPortSetup) (FastPort, error) { return f(setup) }

// spyOn returns a FastPath that sends every frame to the sockets, unless a
// port's spy already has a program.
func spyOn(spies map[uint32]*spyPort) FastPath {
	return fastPathFunc(func(setup FastPortSetup) (_ FastPort, err error) {
		spy := spies[setup.Number]
		if spy.program != nil {
			return spy, nil
		}
		if spy.sockets, err = afxdp.NewSocketMap(setup.Sockets); err == nil {
			spy.program, err = afxdp.NewRedirectProgram(spy.sockets, setup.MultiBuffer)
		}
		return spy, err
	})
}

func (r *rig) setGRO(name string, on bool) {
	testenv.Check(r.t, r.outside.SetOffloads(name, map[string]bool{"rx-gro": on}))
}

func TestFastPathHearsOfEveryChange(t *testing.T) {
	spy := new(spyPort)
	r := newVethRig(t, Config{FastPath: spyOn(map[uint32]*spyPort{1: spy})}, 1, netlab.VethOptions{})
	spy.await(t, "a default veth", gateState{receive: true, mtu: 1500})
	const remedy = "`ethtool -K h1 gro on` in the peer's namespace"
	if p := r.port(1); p.Fast || !strings.Contains(p.Advice, remedy) || !strings.Contains(r.logText(), remedy) {
		t.Errorf("port %+v, want it slow with %s, in the log too", p, remedy)
	}
	for _, step := range []struct {
		what   string
		change func()
		want   gateState
	}{
		{"GRO on", func() { r.setGRO("h1", true) }, gateState{true, true, 1500}},
		{"GRO off", func() { r.setGRO("h1", false) }, gateState{true, false, 1500}},
		{"GRO on again", func() { r.setGRO("h1", true) }, gateState{true, true, 1500}},
		{"no carrier", func() { testenv.Check(t, r.outside.SetUp("h1", false)) }, gateState{true, false, 1500}},
		{"carrier", func() { testenv.Check(t, r.outside.SetUp("h1", true)) }, gateState{true, true, 1500}},
		{"MTU", func() { testenv.Check(t, r.inside.SetMTU("p1", 9000)) }, gateState{true, true, 9000}},
		{"no receive", func() { testenv.Check(t, r.Configure(1, PortConfig{NoReceive: true})) }, gateState{false, true, 9000}},
		{"no forward", func() { testenv.Check(t, r.Configure(1, PortConfig{NoForward: true})) }, gateState{true, false, 9000}},
		{"down", func() { testenv.Check(t, r.Configure(1, PortConfig{Down: true})) }, gateState{false, false, 9000}},
		{"up", func() { testenv.Check(t, r.Configure(1, PortConfig{})) }, gateState{true, true, 9000}},
		{"removal", func() { testenv.Check(t, r.Remove(1)) }, gateState{false, false, 9000}},
	} {
		step.change()
		spy.await(t, step.what, step.want)
	}
	if !spy.closed {
		t.Error("the FastPort was not closed")
	}
}

func TestRedirectsStopWhileTheEngineIsBusy(t *testing.T) {
	spy := new(spyPort)
	r := newVethRig(t, Config{FastPath: spyOn(map[uint32]*spyPort{1: spy})}, 1, netlab.VethOptions{})
	r.setGRO("h1", true)
	spy.await(t, "GRO on", gateState{true, true, 1500})
	r.changing.Lock()
	defer r.changing.Unlock()
	r.setGRO("h1", false)
	spy.await(t, "GRO off", gateState{true, false, 1500})
}

func TestARefusedFastPathLeavesAWorkingPort(t *testing.T) {
	refuse := fastPathFunc(func(FastPortSetup) (FastPort, error) { return nil, errors.New("the verifier says no") })
	r := newVethRig(t, Config{FastPath: refuse}, 2, netlab.VethOptions{})
	r.crosses(1, 2, 60)
	if !strings.Contains(r.logText(), "the verifier says no") {
		t.Error("the log does not say why")
	}
}

func TestLostRedirectsAreCounted(t *testing.T) {
	spies := map[uint32]*spyPort{1: {}, 2: {}}
	r := newVethRig(t, Config{FastPath: spyOn(spies)}, 0, netlab.VethOptions{})
	r.addVeth(1, netlab.VethOptions{})
	r.addVeth(2, netlab.VethOptions{})
	spies[1].program = redirectTo(t, r.link("p2").Attrs().Index) // whatever the engine says
	testenv.Check(t, errors.Join(r.add(1, "p1"), r.add(2, "p2")))
	from := r.host(1)
	for _, step := range []struct {
		gro    bool
		frames int
	}{{true, 5}, {false, 7}, {true, 11}} {
		r.setGRO("h2", step.gro)
		sendNumbered(t, from, step.frames, 60)
		spies[1].locked(func() { spies[1].counters.RxPackets += uint64(step.frames) })
		spies[2].locked(func() {
			spies[2].counters.TxPackets += uint64(step.frames)
			spies[2].counters.Redirects += uint64(step.frames)
		})
	}
	r.balanced(23)
	wantDrops(t, r, map[string]uint64{"redirect_failed": 7})
}
