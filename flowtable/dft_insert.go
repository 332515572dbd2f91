package flowtable

import (
	"sync/atomic"
	"time"
)

// InsertResult says what became of an Insert.
type InsertResult uint8

// The results of Insert. After any but Inserted the table is unchanged.
const (
	Inserted       InsertResult = iota
	AlreadyPinned               // another worker was first
	TableIsFull                 // no live flow is evicted
	PortIsFull                  // the ingress port has its share
	ActionsDontFit              // too long a list, or too many different ones
	BucketIsBusy                // another insert held the same place for too long
)

// flowPriority is what a pinned flow reports as its priority: OpenFlow's default.
const flowPriority = 0x8000

// Insert pins the flow of a packet, and counts that packet on the new entry.
// An idle timeout of 0 never ends it. Insert neither allocates nor waits.
func (d *DFT) Insert(key *FlowKey, how InsertFlow, cookie uint64, actions []Action, length int, now time.Duration) InsertResult {
	var narrow FlowKey
	narrow.setMasked(key, &keyMasks[how.Key])
	h := d.control.hash(&narrow)
	at, result := d.take(h, narrow.inPort())
	if result != Inserted {
		return result
	}
	record := d.records.acquire(actions)
	if record == 0 {
		d.giveBack(h, at, narrow.inPort())
		return ActionsDontFit
	}
	d.entries[at.id].fill(&narrow, record, 1, length)
	info := &d.infos[at.id]
	info.cookie, info.idleTimeout, info.hardTimeout, info.priority, info.flags = cookie, how.IdleTimeout, 0, flowPriority, 0
	if how.SendFlowRemoved {
		info.flags = SendFlowRemoved
	}
	if result = d.publish(h, at, &narrow, now); result != Inserted {
		d.records.release(record)
		d.giveBack(h, at, narrow.inPort())
	}
	return result
}

// Repin gives e other actions in place of old, which came from Hit and is not empty, and reports
// whether they fit. It leaves alone an entry that has changed since. It neither allocates nor waits.
func (d *DFT) Repin(e *Entry, old, actions []Action) bool {
	record := d.records.acquire(actions)
	if record == 0 {
		return false
	}
	for s := e.state().Load(); &d.records.lists[s>>16].actions[0] == &old[0]; s = e.state().Load() {
		if e.state().CompareAndSwap(s, uint32(record)<<16|s&0xffff) {
			record = uint16(s >> 16)
			break
		}
	}
	d.records.release(record)
	return true
}

func (d *DFT) swapRecord(e *Entry, record uint16) {
	for {
		old := e.state().Load()
		if e.state().CompareAndSwap(old, uint32(record)<<16|old&0xffff) {
			d.records.release(uint16(old >> 16))
			return
		}
	}
}

func (e *Entry) fill(k *FlowKey, record uint16, packets uint64, length int) {
	e.src, e.dst, e.meta, e.ports = k.Src, k.Dst, k.meta, uint32(k.ports)
	e.stamp, e.record = 0, record
	e.packets, e.bytes = packets, uint64(length)
}

// publish makes a filled entry visible, unless its key is in the table already.
func (d *DFT) publish(h flowHash, at place, k *FlowKey, now time.Duration) InsertResult {
	home := d.index.at(d.index.home(h))
	if !home.claim() {
		return BucketIsBusy
	}
	if d.find(h, k) != 0 {
		home.release()
		return AlreadyPinned
	}
	d.kindFlows[k.kind()].Add(1)
	if bit := uint32(1) << k.kind(); d.control.kinds.Load()&bit == 0 {
		d.control.kinds.Or(bit)
	}
	d.index.show(h, at)
	d.start(at.id, now)
	home.release()
	return Inserted
}

// take finds an entry and a slot for a flow from the given port.
func (d *DFT) take(h flowHash, port uint16) (place, InsertResult) {
	if d.portLimit != 0 && !takeShare(&d.portFlows[port], d.portLimit) {
		return place{}, PortIsFull
	}
	if !takeShare(&d.taken, d.limit) {
		d.leavePort(port)
		return place{}, TableIsFull
	}
	dense := d.popDense()
	at := d.index.hold(h, dense)
	if at.id == 0 {
		d.leave(dense, port)
		return place{}, BucketIsBusy
	}
	return at, Inserted
}

func takeShare(taken *atomic.Int32, limit int32) bool {
	for n := taken.Load(); n < limit; n = taken.Load() {
		if taken.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// popDense returns an unused entry of a dense table, which has one for each share taken, or 0 for any other.
func (d *DFT) popDense() uint32 {
	for d.index.dense() {
		if head := d.freeList.Load(); uint32(head) != 0 {
			if next := d.infos[uint32(head)].used.Load(); d.freeList.CompareAndSwap(head, (head>>32+1)<<32|uint64(next)) {
				return uint32(head)
			}
		} else if last := d.fresh.Load(); last < uint32(d.limit) && d.fresh.CompareAndSwap(last, last+1) {
			return last + 1
		}
	}
	return 0
}

// giveBack undoes take, for an entry that no reader can still see.
func (d *DFT) giveBack(h flowHash, at place, port uint16) {
	d.index.vacate(h, at)
	d.leave(at.id, port)
}

func (d *DFT) leave(id uint32, port uint16) {
	for d.index.dense() {
		head := d.freeList.Load()
		d.infos[id].used.Store(uint32(head))
		if d.freeList.CompareAndSwap(head, (head>>32+1)<<32|uint64(id)) {
			break
		}
	}
	d.taken.Add(-1)
	d.leavePort(port)
}

func (d *DFT) leavePort(port uint16) {
	if d.portLimit != 0 {
		d.portFlows[port].Add(-1)
	}
}
