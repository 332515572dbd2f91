package engine

import "sync"

// A gate tells a FastPort its state. It has a lock of its own so that a link's
// failure can shut it while the engine is busy with another change.
type gate struct {
	FastPort
	mu    sync.Mutex
	state FastState
}

func (g *gate) set(state FastState) {
	g.change(func(s *FastState) { *s = state })
}

func (g *gate) stopTransmit() {
	g.change(func(s *FastState) { s.Transmit, s.Redirect = false, false })
}

func (g *gate) change(edit func(*FastState)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.state
	if edit(&g.state); g.state != old {
		g.SetState(g.state)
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
