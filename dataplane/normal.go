package dataplane

import (
	"encoding/binary"
	"iter"
	"time"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/mactable"
)

// Fallback says which packets go to NORMAL without a rule that sends them there.
type Fallback uint32

// The fallbacks. Pinned flows keep their entries under each.
const (
	NoFallback   Fallback = iota
	NormalOnMiss          // those that match no rule in table 0
	NormalForAll          // all: the rules stay, but are passed over
)

// SetFallback replaces the fallback, which is NoFallback at first.
func (s *Switch) SetFallback(f Fallback) {
	s.fallback.Store(uint32(f))
	s.tellKernel(func(fast *fastpath.Path) { fast.SetFallback(uint32(f)) })
}

// Fallback returns what SetFallback last set.
func (s *Switch) Fallback() Fallback { return Fallback(s.fallback.Load()) }

// Host is an address that NORMAL has learnt.
type Host struct {
	MAC     [6]byte
	VLAN    uint16 // 0 for untagged frames
	Port    uint32
	Silence time.Duration // in whole seconds
}

// Hosts yields what NORMAL has learnt, in no order.
func (s *Switch) Hosts() iter.Seq[Host] {
	return func(yield func(Host) bool) {
		if !s.enter() {
			return
		}
		defer s.leave()
		for host := range s.hosts.All() {
			address := binary.BigEndian.AppendUint64(nil, host.Key.Address())
			if !yield(Host{[6]byte(address[2:]), host.Key.VLAN(), host.Port, host.Silence}) {
				return
			}
		}
	}
}

const (
	groupAddress = 1 << 40
	// 802.1D keeps these 16 addresses for protocols of one link, such as spanning tree, LACP and LLDP.
	linkLocal, linkLocalBits = 0x0180_c200_0000, 0xf
)

// normal switches a packet by its addresses as they are now. A pinned flow comes here for each packet, so it follows its host.
func (p *pipeline) normal(t *transit) {
	dst, src, vlan := t.Link()
	if dst&^linkLocalBits == linkLocal {
		p.discard(t, drop.LinkLocal)
		return
	}
	if p.in != nil && p.trace == nil && !p.replies.walking && src&groupAddress == 0 { // a reply borrows its source
		p.learn(mactable.KeyOf(vlan, src))
	}
	switch port := p.worker.Port(p.s.hosts.Lookup(mactable.KeyOf(vlan, dst))); {
	case port == nil || !port.Live():
		p.flood(t, true)
	case port == p.in && !p.isReply():
		p.discard(t, drop.SamePort)
	default:
		p.send(t, port)
	}
}

func (p *pipeline) learn(host mactable.Key) {
	switch p.s.hosts.Learn(host, p.in.Number()) {
	case mactable.Moved:
		p.tally.events[hostMoved].Add(1)
	case mactable.Full:
		p.tally.events[macTableFull].Add(1)
	case mactable.Known, mactable.Learnt, mactable.Busy:
	}
}
