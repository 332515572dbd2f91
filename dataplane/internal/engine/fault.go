package engine

import (
	"errors"
	"fmt"
	"time"

	"pepswitch/internal/hostlink"
)

// This file finds the ports that seem to be up and do not work.

const (
	checkUpInterval = 2 * time.Second
	// A port that is attached this often, with no calmTime in between, rests before each further try.
	manyRelapses = 4
	calmTime     = 30 * time.Second
	longestRest  = 8 * time.Second
)

var errResting = errors.New("it is too soon to attach it again")

// relapses counts the tries to attach one interface again. Each may reset the NIC, and its notifications would
// lead straight to the next.
type relapses struct {
	index, count int
	last         time.Time
	cause        string
}

func (r *relapses) mayTry(index int, now time.Time) bool {
	since := now.Sub(r.last)
	if index != r.index || since > calmTime {
		r.index, r.count = index, 0
	}
	if r.count >= manyRelapses && since < min(time.Duration(r.count-manyRelapses+1)*time.Second, longestRest) {
		return false
	}
	r.count, r.last = r.count+1, now
	return true
}

func (r *relapses) fault(now time.Time) string {
	if r.count < manyRelapses || now.Sub(r.last) > calmTime {
		return ""
	}
	return "it is attached again and again, because " + r.cause
}

// A sendWatch compares what a port's sockets have done between check-ups.
type sendWatch struct {
	sent, refused uint64
	blocked       bool
	fault         string
}

// look keeps a fault until a frame has left.
func (s *sendWatch) look(now sendWatch, l hostlink.Link) string {
	switch {
	case now.sent != s.sent || !l.Up:
	case now.blocked && s.blocked:
		now.fault = "it cannot send: the driver's transmit queue does not move"
	case now.refused > s.refused:
		now.fault = "it cannot send: " + whyRefused(l)
	default:
		now.fault = s.fault
	}
	*s = now
	return s.fault
}

func whyRefused(l hostlink.Link) string {
	if l.Kind == "veth" {
		return "the veth refuses its frames, as it does when the peer has a smaller MTU or does not read them"
	}
	return fmt.Sprintf("%s refuses its frames; `ethtool -S %s` and the kernel's log may say why", l.Driver, hostlink.ShellWord(l.Name))
}

// checkUp brings each port's Fault up to date.
func (e *Engine) checkUp() {
	e.changing.Lock()
	defer e.changing.Unlock()
	for _, p := range e.ports {
		fault := p.relapses.fault(time.Now())
		if a := p.attached; a != nil && fault == "" {
			fault = a.sending.look(p.sendingNow(), a.link)
		}
		e.update(p, func(s *portState) { s.Fault = fault })
	}
}

func (p *Port) sendingNow() (now sendWatch) {
	if fast := p.attached.fast; fast != nil {
		now.sent = fast.Counters().TxPackets
	}
	for i := range p.lanes {
		now.sent += p.lanes[i].counters.txPackets.Load()
	}
	for _, q := range p.attached.queues {
		refused, blocked := q.socket.Health()
		now.refused, now.blocked = now.refused+refused, now.blocked || blocked
	}
	return now
}
