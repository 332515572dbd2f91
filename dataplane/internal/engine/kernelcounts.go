package engine

import (
	"time"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/internal/hostlink"
)

// kernelCounts is what happened to a port's frames out of the workers' sight.
type kernelCounts struct {
	fast FastCounters
	// rxOverflow found no room in a socket.
	rxOverflow uint64
	// redirectFailed were counted in fast.TxPackets, and then lost.
	redirectFailed uint64
	unsent         sendLosses
}

func (k kernelCounts) addDrops(drops *[drop.NumReasons]uint64) {
	drops[drop.RxOverflow] += k.rxOverflow
	drops[drop.Redirect] += k.redirectFailed
	drops[drop.TxOverflow] += k.unsent.overflowed
	drops[drop.TxError] += k.unsent.failed
}

// kernelCounts needs the engine's mu.
func (p *Port) kernelCounts() kernelCounts {
	k, a := p.pastCounts, p.attached
	if a == nil {
		return k
	}
	for _, q := range a.queues {
		dropped, _ := q.socket.Dropped() // cannot fail on an open socket
		k.rxOverflow += dropped
	}
	if a.mode.tc && a.tc != nil {
		lost := a.tc.queue.audit.losses()
		k.unsent.overflowed += lost.overflowed
		k.unsent.failed += lost.failed
	}
	if a.fast != nil {
		fast := a.fast.Counters()
		k.fast.RxPackets += fast.RxPackets
		k.fast.RxBytes += fast.RxBytes
		k.fast.TxPackets += fast.TxPackets
		k.fast.TxBytes += fast.TxBytes
		k.redirectFailed += a.redirects.lost(a.link.Name, fast.Redirects)
	}
	return k
}

// flushTime is far longer than a redirect takes from the program to the driver.
const flushTime = 5 * time.Millisecond

// A redirectAudit finds the frames that XDP redirected to a veth and the peer
// never got. The driver counts those that overflow the peer's ring. Nobody
// counts those sent while the peer could not receive, so they are found as the
// difference between what the program and the driver saw.
type redirectAudit struct {
	read func(name string) (hostlink.Redirects, error) // nil if the driver does not tell
	last hostlink.Redirects
	// These count since the start.
	delivered, overflowed, vanished uint64
}

func (r *redirectAudit) start(host *hostlink.Host, l hostlink.Link) {
	if l.Kind == "veth" {
		r.read = host.VethRedirects
		r.last, _ = r.read(l.Name) // fails only if the link is going, and will be attached anew
	}
}

// lost returns how many of the program's attempts so far have failed. Traffic
// since attempts was read can hide vanished frames for now, but never adds any.
func (r *redirectAudit) lost(name string, attempts uint64) uint64 {
	unexplained := func() bool { return attempts > r.delivered+r.overflowed+r.vanished }
	if r.read != nil && unexplained() && r.update(name) && unexplained() {
		time.Sleep(flushTime)
		if r.update(name) && unexplained() {
			r.vanished = attempts - r.delivered - r.overflowed
		}
	}
	return r.overflowed + r.vanished
}

func (r *redirectAudit) update(name string) bool {
	now, err := r.read(name)
	if err != nil {
		return false
	}
	// The counts fall when the peer gives up a queue or goes away. What happened
	// since the last reading is then unknown, and so is everything after it.
	if now.Delivered < r.last.Delivered || now.Overflowed < r.last.Overflowed {
		r.read = nil
		return false
	}
	r.delivered += now.Delivered - r.last.Delivered
	r.overflowed += now.Overflowed - r.last.Overflowed
	r.last = now
	return true
}
