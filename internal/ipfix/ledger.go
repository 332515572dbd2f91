package ipfix

import (
	"maps"
	"time"
)

// ledger turns the totals that the DFT keeps into the differences that collectors
// add up. It has an account for each live flow that has been exported already.
type ledger struct {
	accounts map[flowKey]account

	// A scan reads copies, so it can meet a flow whose end has been exported meanwhile.
	// ended has those flows, if they were created by cutoff; it is nil between scans.
	ended  map[flowLife]struct{}
	cutoff time.Duration
	scans  uint32
}

type account struct {
	packets, bytes uint64
	exported       time.Duration
	seenInScan     uint32
}

type flowLife struct {
	key     flowKey
	created time.Duration
}

// beginScan starts a pass over the live flows, which exports those that were created or last exported by cutoff.
func (l *ledger) beginScan(cutoff time.Duration) {
	l.scans++
	l.cutoff, l.ended = cutoff, map[flowLife]struct{}{}
	if len(l.accounts) == 0 {
		l.accounts = map[flowKey]account{} // a map never gives memory back
	}
}

// endScan forgets the flows that have long been gone, if asked to: their ends were lost in a full queue.
func (l *ledger) endScan(sweep bool) {
	const patience = 4 // scans; the switch reports an end a moment after the flow has left the table
	l.ended = nil
	if sweep {
		maps.DeleteFunc(l.accounts, func(_ flowKey, a account) bool { return l.scans-a.seenInScan > patience })
	}
}

// live reduces r to what is new, and reports whether to export it.
func (l *ledger) live(r *record, now time.Duration) bool {
	if _, ended := l.ended[flowLife{r.key, r.start}]; ended {
		return false
	}
	a, known := l.accounts[r.key]
	if !known && r.start > l.cutoff {
		return false
	}
	due := a.exported <= l.cutoff && r.packets != a.packets
	if due {
		totals := account{packets: r.packets, bytes: r.bytes, exported: now}
		a.deduct(r)
		a = totals
	}
	a.seenInScan = l.scans
	l.accounts[r.key] = a
	return due && r.packets > 0
}

// end reduces the last record of a flow to what is new, and reports whether anything is.
func (l *ledger) end(r *record) bool {
	a, known := l.accounts[r.key]
	if l.ended != nil && (known || r.start <= l.cutoff) {
		l.ended[flowLife{r.key, r.start}] = struct{}{}
	}
	delete(l.accounts, r.key)
	a.deduct(r)
	return r.packets > 0 || r.bytes > 0
}

func (a account) deduct(r *record) {
	if r.packets >= a.packets && r.bytes >= a.bytes { // or else a controller has reset the counters
		r.packets, r.bytes = r.packets-a.packets, r.bytes-a.bytes
	}
	r.start = max(r.start, a.exported)
	r.end = max(r.end, r.start)
}
