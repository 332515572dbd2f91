package dataplane

import (
	"fmt"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/reply"
)

type tooBigState struct {
	// latest is a port's number above the MTU that a packet would have needed there.
	latest atomic.Uint64
	// warned holds the highest MTU that the log has asked for on each port.
	warned map[uint32]int
}

// oversize disposes of a packet that does not fit a port. It is fragmented if it may be. Otherwise it is dropped and
// its sender told, so that TCP recovers.
func (p *pipeline) oversize(t *transit, port *engine.Port) {
	if p.trace == nil {
		needed := t.End - t.Start - 14 - 4*min(t.VLANTags(), 1)
		p.s.tooBig.latest.Store(uint64(port.Number())<<32 | uint64(needed))
	}
	if d, isIP := t.Datagram(); isIP {
		if fragments, ok := reply.Fragment(d, port.MTU()); ok {
			p.sendFragments(&fragments, &t.buffer, port)
			p.worker.Free(t.buffer)
			return
		}
		if p.in != nil {
			p.report(t, reply.TooBig, d.Room(port.MTU()))
		}
	}
	p.discard(t, drop.TooBig)
}

func (p *pipeline) sendFragments(fragments *reply.Fragments, whole *engine.Frame, port *engine.Port) {
	p.accounted = true
	for n := 0; ; n++ {
		frame := fragments.Next(&p.replies.made)
		if frame == nil {
			return
		}
		if n > 0 && p.trace == nil {
			p.tally.events[extraFragment].Add(1)
		}
		if t, ok := p.own(frame); ok {
			t.buffer.Follow(whole)
			p.transmit(&t, port)
		}
	}
}

func (s *Switch) warnOfTooBig() {
	state := &s.tooBig
	latest := state.latest.Swap(0)
	number, needed := uint32(latest>>32), int(uint32(latest))
	if needed <= state.warned[number] {
		return
	}
	if state.warned == nil {
		state.warned = map[uint32]int{}
	}
	state.warned[number] = needed
	for _, port := range s.Ports() {
		if port.Number == number {
			s.log.Warn("packets are too big for a port: raise the MTU at both ends of its link", "port", number, "mtu", port.MTU,
				"needed", needed, "command", fmt.Sprintf("ip link set %s mtu %d", port.Name, needed))
		}
	}
}
