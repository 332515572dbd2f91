package dataplane

import (
	"fmt"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
)

// tooBigRate is the most ICMP errors that the switch sends in a second.
const tooBigRate = 1000

type tooBigState struct {
	replies rateLimit
	// latest is a port's number above the MTU that a packet would have needed there.
	latest atomic.Uint64
	// warned holds the highest MTU that the log has asked for on each port.
	warned map[uint32]int
}

// refuseTooBig drops a packet that does not fit a port, and tells its sender, so that TCP recovers.
func (p *pipeline) refuseTooBig(t *transit, port *engine.Port) {
	p.count(drop.TooBig)
	if p.trace == nil {
		needed := t.End - t.Start - 14 - 4*min(t.VLANTags(), 1)
		p.s.tooBig.latest.Store(uint64(port.Number())<<32 | uint64(needed))
		if p.in != nil && t.TooBigReply(port.MTU(), p.origin) && t.Fits(p.in.MTU()) && p.s.tooBig.replies.admit(p.now) {
			p.tally.events[tooBigReply].Add(1)
			p.worker.SendPart(p.in, &t.buffer, t.Start, t.End)
			return
		}
	}
	p.worker.Free(t.buffer)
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
