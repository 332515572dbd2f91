package flowtable

import "time"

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
	narrow := key.narrow(how.Key)
	id, result := d.take(narrow.inPort())
	if result != Inserted {
		return result
	}
	record := d.records.acquire(actions)
	if record == 0 {
		d.giveBack(id, narrow.inPort())
		return ActionsDontFit
	}
	d.entries[id].fill(&narrow, record, 1, length)
	info := &d.infos[id]
	info.cookie, info.idleTimeout, info.hardTimeout, info.priority, info.flags = cookie, how.IdleTimeout, 0, flowPriority, 0
	if how.SendFlowRemoved {
		info.flags = SendFlowRemoved
	}
	if result = d.publish(id, &narrow, now); result != Inserted {
		d.records.release(record)
		d.giveBack(id, narrow.inPort())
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
	e.packets.Store(packets)
	e.bytes.Store(uint64(length))
}

// publish makes a filled entry visible, unless its key is in the table already.
func (d *DFT) publish(id uint32, k *FlowKey, now time.Duration) InsertResult {
	h := d.control.hash(k)
	home := &d.index[h.home(len(d.index))]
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
	d.link(h, id)
	d.start(id, now)
	home.release()
	return Inserted
}

// take finds an unused entry for a flow from the given port.
func (d *DFT) take(port uint16) (uint32, InsertResult) {
	if d.portLimit != 0 && d.portFlows[port].Add(1) > d.portLimit {
		d.portFlows[port].Add(-1)
		return 0, PortIsFull
	}
	for head := d.freeList.Load(); uint32(head) != 0; head = d.freeList.Load() {
		next := d.infos[uint32(head)].used.Load()
		if d.freeList.CompareAndSwap(head, (head>>32+1)<<32|uint64(next)) {
			return uint32(head), Inserted
		}
	}
	for last := d.fresh.Load(); int(last)+1 < len(d.entries); last = d.fresh.Load() {
		if d.fresh.CompareAndSwap(last, last+1) {
			return last + 1, Inserted
		}
	}
	d.leavePort(port)
	return 0, TableIsFull
}

// giveBack undoes take, for an entry that no reader can still see.
func (d *DFT) giveBack(id uint32, port uint16) {
	d.leavePort(port)
	for {
		head := d.freeList.Load()
		d.infos[id].used.Store(uint32(head))
		if d.freeList.CompareAndSwap(head, (head>>32+1)<<32|uint64(id)) {
			return
		}
	}
}

func (d *DFT) leavePort(port uint16) {
	if d.portLimit != 0 {
		d.portFlows[port].Add(-1)
	}
}
