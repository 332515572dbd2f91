package hosts

import (
	"fmt"

	"pepswitch/internal/control"
	"pepswitch/internal/testenv"
)

func (r *rig) tryState() (control.State, error) { return control.Dial(switchName).State(r.t.Context()) }

func (r *rig) state() *control.State {
	r.t.Helper()
	state, err := r.tryState()
	testenv.Check(r.t, err)
	return &state
}

func (r *rig) port(number int) control.Port { r.t.Helper(); return r.state().Ports[number-1] }

func (r *rig) count(state *control.State, name string) uint64 {
	r.t.Helper()
	value, exists := state.Count(name)
	if !exists {
		r.t.Fatalf("there is no counter %s", name)
	}
	return value
}

func (r *rig) dropped(reason string) uint64 { r.t.Helper(); return r.count(r.state(), reason) }

// untilPathUsed repeats traffic from left to right until it has taken the path that the test is about.
func (r *rig) untilPathUsed(traffic func()) {
	r.t.Helper()
	testenv.Eventually(r.t, "traffic to take the "+r.path.name+" path", func() bool {
		traffic()
		pushed, popped := r.port(1).FastRxPackets > 0, r.port(4).FastTxPackets > 0
		return pushed == (r.path != slowPath) && popped == pushed
	})
}

// awaitBalance waits until every packet that came in has left or been counted as dropped.
func (r *rig) awaitBalance() {
	r.t.Helper()
	var last string
	defer func() {
		if r.t.Failed() {
			r.t.Log(last)
		}
	}()
	testenv.Eventually(r.t, "the counters to add up", func() bool {
		state := r.state()
		in, out := r.count(state, "too_big_reply")+r.count(state, "extra_fragment"), uint64(0)
		for _, port := range state.Ports {
			in, out = in+port.RxPackets, out+port.TxPackets
		}
		for _, drop := range state.Drops {
			out += drop.Value
		}
		last = fmt.Sprintf("%d in, %d out or dropped", in, out)
		return in == out
	})
}
