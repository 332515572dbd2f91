package pinned

import (
	"iter"
	"math"
	"sync/atomic"
	"time"
)

// tenths is time in tenths of a second, which 32 bits hold for 13 years.
type tenths = uint32

const (
	tenth = 100 * time.Millisecond
	never = math.MaxUint32

	// chunkSize entries share one due time, so that Expire skips them together.
	chunkSize = 256
	maxChunks = 73_216 // of the largest table

	// Ticks last at least minTick, so their stamps repeat after 27 minutes at the
	// soonest. Each entry is visited, and its stamp cleared, before then.
	numTicks    = 1 << 15
	minTick     = 50 * time.Millisecond
	maxVisitGap = tenths(20 * time.Minute / tenth)
)

func tenthsUp(t time.Duration) tenths { return tenths((t + tenth - 1) / tenth) }

// tickClock spares packets a look at the time. A hit stores the current tick,
// and counts as made when that tick ended. So no flow expires early, even if
// this process stalls while the kernel goes on forwarding.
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

// Reason says why a flow ended. The values are OpenFlow's, and the caller may add more.
type Reason uint8

// The reasons that a table gives by itself.
const (
	Idle Reason = iota
	Hard
	Deleted
)

type ending struct {
	id     uint32
	reason Reason
}

func (t *Table) chunks() uint32 { return uint32(len(t.infos)-1)/chunkSize + 1 }

func (t *Table) idsOf(chunk uint32) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for id := chunk * chunkSize; id < min((chunk+1)*chunkSize, uint32(len(t.infos))) && yield(id); id++ {
		}
	}
}

// start begins an entry's timeouts, and shows it to the control path.
func (t *Table) start(id uint32, now time.Duration) {
	info := &t.infos[id]
	info.created = now
	info.used.Store(tenthsUp(now))
	end, _ := info.deadline()
	due := max(min(end, tenthsUp(now)+maxVisitGap), 1)
	info.due.Store(due)
	t.visitBy(id/chunkSize, due)
}

// visitBy brings a chunk's visit forward. Chunks hold the complement of the time, so that untouched memory means never.
func (t *Table) visitBy(chunk uint32, due tenths) {
	for old := t.control.chunkDue[chunk].Load(); old < ^due; old = t.control.chunkDue[chunk].Load() {
		t.control.chunkDue[chunk].CompareAndSwap(old, ^due)
	}
}

func (info *info) deadline() (tenths, Reason) {
	end, reason := tenths(never), Idle
	if info.IdleTimeout != 0 {
		end = info.used.Load() + 10*tenths(info.IdleTimeout)
	}
	if hard := tenthsUp(info.created) + 10*tenths(info.HardTimeout); info.HardTimeout != 0 && hard <= end {
		return hard, Hard
	}
	return end, reason
}

// Expire removes the entries whose timeouts have passed. Call it about ten
// times a second: an entry then ends at most 0.3 s late, and never early.
func (t *Table) Expire(now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.clock.advance(now)
	t.control.stamp.Store(uint32(t.clock.stamp()))
	passed := tenths(now / tenth)
	for chunk := range t.chunks() {
		if ^t.control.chunkDue[chunk].Load() > passed {
			continue
		}
		t.control.chunkDue[chunk].Store(0)
		next := tenths(never)
		for id := range t.idsOf(chunk) {
			due := t.infos[id].due.Load()
			if due != 0 && due <= passed && !t.isStaged(id) {
				due = t.visit(id, now)
			}
			if due != 0 {
				next = min(next, due)
			}
		}
		t.visitBy(chunk, next)
	}
	t.forgetUnusedKinds()
}

// visit removes an entry or gives it more time. It returns the next visit, or 0.
func (t *Table) visit(id uint32, now time.Duration) tenths {
	info, state := &t.infos[id], t.entries[id].state()
	for s := atomic.LoadUint32(state); uint16(s) != 0; s = atomic.LoadUint32(state) {
		info.used.Store(max(info.used.Load(), tenthsUp(t.clock.latest(uint16(s), now))))
		if atomic.CompareAndSwapUint32(state, s, s&^0xffff) {
			break
		}
	}
	end, reason := info.deadline()
	if end <= tenths(now/tenth) {
		t.retire(ending{id, reason})
		return 0
	}
	due := min(end, tenthsUp(now)+maxVisitGap)
	info.due.Store(due)
	return due
}

// lastUse is when an entry had its last packet, to within a tick.
func (t *Table) lastUse(id uint32) time.Duration {
	info := &t.infos[id]
	if stamp := uint16(atomic.LoadUint32(t.entries[id].state())); stamp != 0 {
		return max(info.created, t.clock.latest(stamp, 0))
	}
	if used := info.used.Load(); used != tenthsUp(info.created) {
		return time.Duration(used) * tenth
	}
	return info.created
}

// retire takes an entry out of the index. Readers may still hold it until Reclaim.
func (t *Table) retire(end ending) {
	key := t.entries[end.id].key()
	t.index.hide(t.control.hash(&key), end.id)
	t.infos[end.id].due.Store(0)
	t.control.kindFlows[key.Kind()].Add(-1)
	t.retired = append(t.retired, end)
}

// forgetUnusedKinds spares lookups the kinds of key that have no entry left.
func (t *Table) forgetUnusedKinds() {
	for kind := range t.control.kindFlows {
		bit := uint32(1) << kind
		if t.control.kinds.Load()&bit != 0 && t.control.kindFlows[kind].Load() == 0 {
			t.control.kinds.And(^bit)
			if t.control.kindFlows[kind].Load() != 0 { // an insert saw the bit still set
				t.control.kinds.Or(bit)
			}
		}
	}
}

// Reclaim makes removed entries free for new flows. If there is anything to free it first calls grace,
// which must return only when every lookup begun earlier has finished with its entry. Then it calls look
// for each entry, under the lock and with the final counters, and if that returns true, report without the lock.
func (t *Table) Reclaim(grace func(), look func(Flow) bool, report func(Reason)) {
	t.mu.Lock()
	retired, records := t.retired, t.retireRecords()
	t.retired = nil
	t.mu.Unlock()
	if len(retired) == 0 && len(records) == 0 {
		return
	}
	grace()
	for _, r := range records {
		t.freeRecord(r)
	}
	for _, end := range retired {
		t.mu.Lock()
		wanted := look(Flow{t, end.id})
		t.mu.Unlock()
		if wanted {
			report(end.reason)
		}
		e := &t.entries[end.id]
		key := e.key()
		t.Release(e.Record())
		t.giveBack(t.control.hash(&key), end.id, key.InPort())
	}
}
