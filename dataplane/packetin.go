package dataplane

import (
	"sync"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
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
		p.count(refusal)
	}
	p.accounted = true
	p.worker.Free(t.buffer)
}

// toController copies the packet to the worker's queue for the controllers.
func (p *pipeline) toController(t *transit, reason PacketInReason, maxLen uint16) drop.Reason {
	if p.in != nil && p.in.Config().NoPacketIn {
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
	if !rate.admit(p.now) || !p.packetIns.push(PacketIn{
		Frame: t.Bytes(), InPort: p.header.InPort, Table: p.table, Reason: reason, MaxLen: maxLen,
		Cookie: p.cookieForController(), Metadata: p.header.Metadata, TunnelID: p.header.TunnelID,
		Unmatched: reason == ReasonNoMatch && p.rule == nil,
	}) {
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

const (
	packetInQueueLength = 4096
	packetInQueueBytes  = 2 << 20
)

// packetInQueue carries packets from one worker to whoever holds packetInDelivery's lock.
type packetInQueue struct {
	slots [packetInQueueLength]struct {
		PacketIn
		end uint64 // where the frame ends, in bytes ever queued
	}
	data [packetInQueueBytes]byte

	pushed      atomic.Uint64 // written by the worker, like pushedBytes
	pushedBytes uint64
	taken       atomic.Uint64 // written by the reader, like takenBytes
	takenBytes  atomic.Uint64
}

func (q *packetInQueue) push(event PacketIn) bool {
	start, size := q.pushedBytes, uint64(len(event.Frame))
	if rest := packetInQueueBytes - start%packetInQueueBytes; size > rest { // a frame does not wrap
		start += rest
	}
	if q.pushed.Load()-q.taken.Load() == packetInQueueLength || start+size-q.takenBytes.Load() > packetInQueueBytes {
		return false
	}
	frame := q.data[start%packetInQueueBytes:][:size:size]
	copy(frame, event.Frame)
	slot := &q.slots[q.pushed.Load()%packetInQueueLength]
	slot.PacketIn, slot.end = event, start+size
	slot.Frame, q.pushedBytes = frame, slot.end
	q.pushed.Add(1)
	return true
}

// drain takes the packets that are in the queue now.
func (q *packetInQueue) drain(take func(*PacketIn)) {
	for at, end := q.taken.Load(), q.pushed.Load(); at != end; at++ {
		slot := &q.slots[at%packetInQueueLength]
		take(&slot.PacketIn)
		q.takenBytes.Store(slot.end)
		q.taken.Store(at + 1)
	}
}

// packetInDelivery is the control path's end of the workers' queues.
type packetInDelivery struct {
	sync.Mutex
	waiting                         chan struct{}
	rate, invalidTTLRate            rateLimit
	unmatched, unwanted, overflowed atomic.Uint64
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
		p.packetIns.drain(func(event *PacketIn) {
			switch result := s.observers.packetIn(event); {
			case event.Reason == ReasonInvalidTTL: // counted already
			case result == Delivered:
				p.tally.events[packetIn].Add(1)
			case result == Unwanted && event.Unmatched:
				d.unmatched.Add(1)
			case result == Unwanted:
				d.unwanted.Add(1)
			case result == Overflowed:
				d.overflowed.Add(1)
			}
		})
	}
}
