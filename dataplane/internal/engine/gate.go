package engine

import "sync"

// A gate tells a FastPort its state. It has a lock of its own so that a link's
// failure can shut it while the engine is busy with another change.
type gate struct {
	FastPort
	mu    sync.Mutex
	state gateState
}

type gateState struct {
	receive, transmit bool
	mtu               int
}

func (g *gate) set(state gateState) {
	g.change(func(s *gateState) { *s = state })
}

func (g *gate) stopTransmit() {
	g.change(func(s *gateState) { s.transmit = false })
}

func (g *gate) change(edit func(*gateState)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.state
	if edit(&g.state); g.state != old {
		g.SetState(g.state.receive, g.state.transmit, g.state.mtu)
	}
}

// gates finds a gate by its interface's index.
type gates struct {
	mu      sync.Mutex
	byIndex map[int]*gate
}

// put with a nil gate removes it.
func (gs *gates) put(index int, g *gate) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g == nil {
		delete(gs.byIndex, index)
	} else {
		gs.byIndex[index] = g
	}
}

func (gs *gates) stopTransmit(index int) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	if g := gs.byIndex[index]; g != nil {
		g.stopTransmit()
	}
}
