package dataplane

import (
	"sync"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/tap"
	"pepswitch/flowtable"
)

// PacketInReason is why a packet goes to the controllers. The values are OpenFlow's.
type PacketInReason uint8

// The reasons.
const (
	ReasonNoMatch    PacketInReason = iota // sent by a table-miss rule
	ReasonAction                           // sent by any other rule
	ReasonInvalidTTL                       // dropped, because its TTL ran out
)

// PacketIn is a packet for the controllers.
type PacketIn struct {
	Frame              []byte
	InPort             uint32
	Table              uint8
	Reason             PacketInReason
	MaxLen             uint16 // of the output action
	Cookie             uint64 // all ones if no single rule sent it
	Metadata, TunnelID uint64
	Unmatched          bool // it matched no rule, and comes because of Observer.Misses
}

// PacketInResult says what an Observer did with a PacketIn. Unless one delivers it, it counts as dropped.
type PacketInResult uint8

// The results.
const (
	Delivered  PacketInResult = iota
	Unwanted                  // no controller asks for such packets
	Overflowed                // one does, but is not keeping up
)

const noCookie = ^uint64(0)

// giveToController disposes of a packet that is meant for the controllers.
func (p *pipeline) giveToController(t *transit, reason PacketInReason, maxLen uint16) {
	if refusal := p.toController(t, reason, maxLen); refusal != drop.None {
		p.count(t, refusal)
	}
	p.accounted = true
	p.worker.Free(t.buffer)
}

// toController copies the packet to the worker's queue for the controllers.
func (p *pipeline) toController(t *transit, reason PacketInReason, maxLen uint16) drop.Reason {
	if reason == ReasonNoMatch && p.in != nil && p.in.Config().NoPacketIn {
		return drop.PortBlocked
	}
	t.Pad()
	if p.trace != nil {
		if reason != ReasonInvalidTTL {
			p.trace.output(flowtable.PortController, t.Bytes())
		}
		return drop.None
	}
	rate := &p.s.packetIns.rate
	if reason == ReasonInvalidTTL { // which few controllers ask for, so they must not use up the rate
		rate = &p.s.packetIns.invalidTTLRate
	}
	if !rate.admit(p.now) || !p.packetIns.Push(PacketIn{
		InPort: p.header.InPort, Table: p.table, Reason: reason, MaxLen: maxLen,
		Cookie: p.cookieForController(), Metadata: p.header.Metadata, TunnelID: p.header.TunnelID,
		Unmatched: reason == ReasonNoMatch && p.rule == nil,
	}, t.Bytes()) {
		return drop.PacketInOverflow
	}
	p.queuedPacketIn = true
	return drop.None
}

func (p *pipeline) cookieForController() uint64 {
	switch {
	case p.depth > 0 || p.inActionSet:
		return noCookie
	case p.rule != nil:
		return p.rule.Cookie
	case p.entry != nil:
		return p.s.flows.FlowOf(p.entry).Terms().Cookie
	}
	return noCookie
}

func (p *pipeline) reasonForController() PacketInReason {
	if p.depth == 0 && p.rule != nil && p.rule.Priority == 0 && p.rule.Match.Equivalent(&flowtable.Match{}) {
		return ReasonNoMatch
	}
	return ReasonAction
}

// The size of the queue from each worker to whoever holds packetInDelivery's lock.
const (
	packetInQueueLength = 4096
	packetInQueueBytes  = 2 << 20
)

// packetInDelivery is the control path's end of the workers' queues.
type packetInDelivery struct {
	sync.Mutex
	waiting                         chan struct{}
	rate, invalidTTLRate            rateLimit
	unmatched, unwanted, overflowed atomic.Uint64
	tap                             atomic.Pointer[tap.Tap]
}

func (d *packetInDelivery) init(rate int) {
	d.waiting = make(chan struct{}, 1)
	d.rate.set(rate)
	d.invalidTTLRate.set(min(rate, invalidTTLRate))
}

const invalidTTLRate = 1000

func (d *packetInDelivery) wake() {
	select {
	case d.waiting <- struct{}{}:
	default:
	}
}

func (s *Switch) deliverPacketInsUntilStopped() {
	for {
		select {
		case <-s.stop:
			return
		case <-s.packetIns.waiting:
			s.deliverPacketIns()
		}
	}
}

func (s *Switch) deliverPacketIns() {
	d := &s.packetIns
	d.Lock()
	defer d.Unlock()
	for _, p := range s.pipelines {
		p.packetIns.Drain(func(event *PacketIn, frame []byte) {
			event.Frame = frame
			count := func(counter *atomic.Uint64, reason drop.Reason) {
				counter.Add(1)
				d.tap.Load().Offer(tap.Dropped, event.InPort, reason, frame)
			}
			switch result := s.observers.packetIn(event); {
			case event.Reason == ReasonInvalidTTL: // counted already
			case result == Delivered:
				p.tally.events[packetIn].Add(1)
			case result == Unwanted && event.Unmatched:
				count(&d.unmatched, drop.TableMiss)
			case result == Unwanted:
				count(&d.unwanted, drop.NoController)
			case result == Overflowed:
				count(&d.overflowed, drop.PacketInOverflow)
			}
		})
	}
}
