package pinned

import (
	"sync/atomic"
	"time"
)

// Result says what became of an insert. After any but Inserted the table is unchanged.
type Result uint8

// The results.
const (
	Inserted       Result = iota
	AlreadyPinned         // another CPU was first
	TableIsFull           // no live flow is evicted
	PortIsFull            // the ingress port has its share
	ActionsDontFit        // too long a list, or too many different ones
	BucketIsBusy          // another insert held the same place for too long
	ToldApart             // the key has MaxRivals entries
	TooLate               // the packet went by rules that are being replaced: see PinFrom
	NumResults
)

// PinTerms returns the terms of a flow that a packet pins. It has OpenFlow's default priority.
func PinTerms(cookie uint64, idleTimeout uint16, sendFlowRemoved bool) Terms {
	terms := Terms{Cookie: cookie, IdleTimeout: idleTimeout, Priority: 0x8000}
	if sendFlowRemoved {
		terms.Flags = 1
	}
	return terms
}

// Pin is a flow that its first packet asks for.
type Pin struct {
	Kind Kind
	Terms
	Actions []Action
	Guards  []Guard
	Version uint64 // of the rules that the packet went by
	Length  int    // of the packet, which counts on the new entry
	Now     time.Duration
}

// Insert pins the flow of a packet. It neither allocates nor waits.
func (t *Table) Insert(key *Key, pin *Pin, fits Fits) Result {
	if pin.Version < t.control.pinFrom.Load() {
		return TooLate
	}
	var narrow Key
	narrow.Narrow(key, pin.Kind)
	h := t.control.hash(&narrow)
	id, result := t.take(h, narrow.InPort())
	if result != Inserted {
		return result
	}
	if record := t.Hold(pin.Actions, pin.Guards); record == 0 {
		result = ActionsDontFit
	} else {
		t.entries[id].fill(&narrow, record, 1, pin.Length)
		t.infos[id].Terms = pin.Terms
		if result = t.publish(h, id, &narrow, fits, pin.Now); result != Inserted {
			t.Release(record)
		}
	}
	if result != Inserted {
		t.giveBack(h, id, narrow.InPort())
	}
	return result
}

// PinFrom refuses the inserts of packets that go by rules older than a version.
func (t *Table) PinFrom(version uint64) { t.control.pinFrom.Store(version) }

// Repin gives e other actions in place of those of old, and reports whether they fit.
// It leaves alone an entry that has changed since. It neither allocates nor waits.
func (t *Table) Repin(e *Entry, old Record, actions []Action) bool {
	record := t.Hold(actions, t.Guards(old))
	if record == 0 {
		return false
	}
	for s := atomic.LoadUint32(e.state()); Record(s>>16) == old; s = atomic.LoadUint32(e.state()) {
		if atomic.CompareAndSwapUint32(e.state(), s, uint32(record)<<16|s&0xffff) {
			record = old
			break
		}
	}
	t.Release(record)
	return true
}

func (t *Table) swapRecord(e *Entry, record Record) {
	for {
		old := atomic.LoadUint32(e.state())
		if atomic.CompareAndSwapUint32(e.state(), old, uint32(record)<<16|old&0xffff) {
			t.Release(Record(old >> 16))
			return
		}
	}
}

func (e *Entry) fill(k *Key, record Record, packets uint64, length int) {
	e.src, e.dst, e.meta, e.ports = k.Src, k.Dst, k.Meta, uint32(k.Ports)
	e.stamp, e.record = 0, record
	e.packets, e.bytes = packets, uint64(length)
}

// publish makes a filled entry visible, unless another serves its first packet already.
func (t *Table) publish(h flowHash, id uint32, k *Key, fits Fits, now time.Duration) Result {
	home := &t.index.buckets[t.index.home(h)]
	if !home.claim() {
		return BucketIsBusy
	}
	defer home.release()
	if other, _, rivals := t.find(h, k, Latest, fits); other != 0 {
		return AlreadyPinned
	} else if rivals >= MaxRivals {
		return ToldApart
	}
	t.control.kindFlows[k.Kind()].Add(1)
	if bit := uint32(1) << k.Kind(); t.control.kinds.Load()&bit == 0 {
		t.control.kinds.Or(bit)
	}
	t.index.show(h, id)
	t.start(id, now)
	return Inserted
}

// take finds an entry for a flow from the given port.
func (t *Table) take(h flowHash, port uint16) (uint32, Result) {
	c := t.control
	if c.portLimit != 0 && !takeShare(&c.portFlows[port], c.portLimit) {
		return 0, PortIsFull
	}
	if !takeShare(&c.taken, c.limit) {
		t.leavePort(port)
		return 0, TableIsFull
	}
	id := t.index.hold(h)
	if id == 0 {
		c.taken.Add(-1)
		t.leavePort(port)
		return 0, BucketIsBusy
	}
	return id, Inserted
}

func takeShare(taken *atomic.Int32, limit int32) bool {
	if taken.Load() >= limit {
		return false
	}
	if taken.Add(1) > limit {
		taken.Add(-1)
		return false
	}
	return true
}

// giveBack undoes take, for an entry that no reader can still see.
func (t *Table) giveBack(h flowHash, id uint32, port uint16) {
	t.index.vacate(h, id)
	t.control.taken.Add(-1)
	t.leavePort(port)
}

func (t *Table) leavePort(port uint16) {
	if t.control.portLimit != 0 {
		t.control.portFlows[port].Add(-1)
	}
}
