package flowtable

import (
	"math"
	"time"
)

// tenths is time in tenths of a second, which 32 bits hold for 13 years.
type tenths = uint32

const (
	tenth = 100 * time.Millisecond
	never = math.MaxUint32

	// chunkSize entries share one due time, so that Expire skips them together.
	chunkSize = 256

	// Ticks last at least minTick, so their stamps repeat after 27 minutes at the
	// soonest. Each entry is visited, and its stamp cleared, before then.
	numTicks    = 1 << 15
	minTick     = 50 * time.Millisecond
	maxVisitGap = tenths(20 * time.Minute / tenth)
)

func tenthsUp(t time.Duration) tenths { return tenths((t + tenth - 1) / tenth) }

// tickClock spares packets a look at the time. A hit stores the current tick,
// and counts as made when that tick ended. So no flow expires early, even if
// this process stalls while XDP goes on forwarding.
type tickClock struct {
	tick    uint16
	started time.Duration
	ended   []int64
}

func (c *tickClock) stamp() uint16 { return c.tick | numTicks }

func (c *tickClock) advance(now time.Duration) {
	if now-c.started >= minTick {
		c.ended[c.tick] = int64(now)
		c.tick, c.started = (c.tick+1)%numTicks, now
	}
}

func (c *tickClock) latest(stamp uint16, now time.Duration) time.Duration {
	if stamp == c.stamp() {
		return max(now, c.started+minTick)
	}
	return time.Duration(c.ended[stamp%numTicks])
}

type retiredEntry struct {
	place
	reason RemovalReason
}

// start begins an entry's timeouts, and shows it to the control path.
func (d *DFT) start(id uint32, now time.Duration) {
	info := &d.infos[id]
	info.created = now
	info.used.Store(tenthsUp(now))
	end, _ := info.deadline()
	due := max(min(end, tenthsUp(now)+maxVisitGap), 1)
	info.due.Store(due)
	d.visitBy(id/chunkSize, due)
}

// visitBy brings a chunk's visit forward. Chunks hold the complement of the time, so that untouched memory means never.
func (d *DFT) visitBy(chunk uint32, due tenths) {
	for old := d.chunkDue[chunk].Load(); old < ^due; old = d.chunkDue[chunk].Load() {
		d.chunkDue[chunk].CompareAndSwap(old, ^due)
	}
}

func (info *entryInfo) deadline() (tenths, RemovalReason) {
	end, reason := tenths(never), RemovedIdle
	if info.idleTimeout != 0 {
		end = info.used.Load() + 10*tenths(info.idleTimeout)
	}
	if hard := tenthsUp(info.created) + 10*tenths(info.hardTimeout); info.hardTimeout != 0 && hard <= end {
		return hard, RemovedHard
	}
	return end, reason
}

// Expire removes the entries whose timeouts have passed. Call it about ten
// times a second: an entry then ends at most 0.3 s late, and never early.
func (d *DFT) Expire(now time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.clock.advance(now)
	d.control.stamp.Store(uint32(d.clock.stamp()))
	passed, last := tenths(now/tenth), d.fresh.Load()
	for chunk := range last/chunkSize + 1 {
		if ^d.chunkDue[chunk].Load() > passed {
			continue
		}
		d.chunkDue[chunk].Store(0)
		next := tenths(never)
		for id := chunk * chunkSize; id < min((chunk+1)*chunkSize, uint32(len(d.infos))); id++ {
			due := d.infos[id].due.Load()
			if due != 0 && due <= passed {
				due = d.visit(id, now)
			}
			if due != 0 {
				next = min(next, due)
			}
		}
		d.visitBy(chunk, next)
	}
	d.forgetUnusedKinds()
}

// visit removes an entry or gives it more time. It returns the next visit, or 0.
func (d *DFT) visit(id uint32, now time.Duration) tenths {
	info, state := &d.infos[id], d.entries[id].state()
	for s := state.Load(); uint16(s) != 0; s = state.Load() {
		info.used.Store(max(info.used.Load(), tenthsUp(d.clock.latest(uint16(s), now))))
		if state.CompareAndSwap(s, s&^0xffff) {
			break
		}
	}
	end, reason := info.deadline()
	if end <= tenths(now/tenth) {
		d.remove(id, reason)
		return 0
	}
	due := min(end, tenthsUp(now)+maxVisitGap)
	info.due.Store(due)
	return due
}

// lastUse is when an entry had its last packet, to within a tick.
func (d *DFT) lastUse(id uint32) time.Duration {
	info := &d.infos[id]
	if stamp := uint16(d.entries[id].state().Load()); stamp != 0 {
		return max(info.created, d.clock.latest(stamp, 0))
	}
	if used := info.used.Load(); used != tenthsUp(info.created) {
		return time.Duration(used) * tenth
	}
	return info.created
}

// remove takes an entry out of the index. Readers may still hold it until Reclaim.
func (d *DFT) remove(id uint32, reason RemovalReason) {
	key := d.entries[id].key()
	h := d.control.hash(&key)
	at := d.index.placeOf(h, id)
	d.index.hide(h, at)
	d.infos[id].due.Store(0)
	d.kindFlows[key.kind()].Add(-1)
	d.retired = append(d.retired, retiredEntry{at, reason})
}

// forgetUnusedKinds spares lookups the kinds of key that have no entry left.
func (d *DFT) forgetUnusedKinds() {
	for kind := range d.kindFlows {
		bit := uint32(1) << kind
		if d.control.kinds.Load()&bit != 0 && d.kindFlows[kind].Load() == 0 {
			d.control.kinds.And(^bit)
			if d.kindFlows[kind].Load() != 0 { // an insert saw the bit still set
				d.control.kinds.Or(bit)
			}
		}
	}
}

// Reclaim makes removed entries free for new flows. If there is anything to
// free it first calls grace, which must return only when every lookup begun
// earlier has finished with its entry. Then it reports the entries that asked for
// it, or all if told so, with their final counters. The Flow is reused.
func (d *DFT) Reclaim(grace func(), all bool, report func(*Flow, RemovalReason)) {
	d.mu.Lock()
	retired, records := d.retired, d.records.retire()
	d.retired = nil
	d.mu.Unlock()
	if len(retired) == 0 && len(records) == 0 {
		return
	}
	grace()
	d.records.free(records)
	var flow Flow
	// Backwards, so that the free list hands entries out in the order of memory.
	for i := len(retired) - 1; i >= 0; i-- {
		id, e := retired[i].id, &d.entries[retired[i].id]
		if all || d.infos[id].flags&SendFlowRemoved != 0 {
			d.mu.Lock()
			d.describe(id, &flow)
			d.mu.Unlock()
			report(&flow, retired[i].reason)
		}
		d.records.release(e.record)
		key := e.key()
		d.giveBack(d.control.hash(&key), retired[i].place, key.inPort())
	}
}
