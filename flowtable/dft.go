package flowtable

import (
	"slices"
	"time"
	"unsafe"

	"pepswitch/internal/pinned"
)

// Limits of the DFT.
const (
	// MaxFlows is the most entries that a DFT can be made for.
	MaxFlows = pinned.MaxFlows
	// MaxRecordedActions is the longest list of actions that an entry can hold.
	MaxRecordedActions = pinned.MaxActions
)

// Actions that occur only in what a DFT entry has recorded.
const (
	// ApplyMeter stands for a meter instruction. Arg is the meter.
	ApplyMeter ActionType = 33
	// KeepBucket names the bucket that a group chose for the flow. Arg is its serial number.
	KeepBucket ActionType = 34
)

// DFTConfig sizes a DFT.
type DFTConfig struct {
	MaxFlows        int
	MaxFlowsPerPort int // 0 for no limit
	// OneWorker promises that no two calls of Hit overlap, which makes counting cheaper.
	OneWorker bool
	// Deprecated: See Mirror.
	Mirror Mirror
}

// A Mirror provides a table's memory, whose layout is private to one build of pepswitch.
//
// Deprecated: It is plumbing that the switch no longer uses.
type Mirror interface {
	// Memory returns zeroed, page-aligned memory for one control block of 64
	// bytes, buckets of 8 bytes and entries of 64 bytes. It must outlive the table.
	Memory(buckets, entries int) (control, index, table []byte, err error)
	// Recorded announces a list of actions before any entry refers to it by id.
	// It is called on the packet path.
	Recorded(id uint16, actions []Action)
}

// DFT is the detailed flow table: an exact-match hash table of pinned flows.
//
// Any number of goroutines may look up, count and Insert at once; none of them
// waits for the other methods, which form the control path. A removed entry is
// reused only after the grace period that the caller gives to Reclaim.
type DFT struct{ table *pinned.Table }

// Entry is the part of a pinned flow that its packets touch.
type Entry pinned.Entry

// NewDFT returns an empty table. Close frees it.
func NewDFT(config DFTConfig) (*DFT, error) {
	c := pinned.Config{MaxFlows: config.MaxFlows, MaxFlowsPerPort: config.MaxFlowsPerPort, Alone: config.OneWorker}
	if mirror := config.Mirror; mirror != nil {
		c.Share = func(buckets, entries int) (m pinned.Memory, err error) {
			_, m.Index, m.Entries, err = mirror.Memory(buckets, entries)
			return m, err
		}
		c.Recorded = func(r pinned.Record, actions []pinned.Action) {
			mirror.Recorded(uint16(r), pinned.Values[Action](actions))
		}
	}
	table, err := pinned.New(c)
	if err != nil {
		return nil, err
	}
	return DFTOf(table), nil
}

// DFTOf is for the switch, which shares its table with the kernel. Other programs use NewDFT.
func DFTOf(table *pinned.Table) *DFT { return &DFT{table} }

// Close frees the table. Nothing may use it, or its entries, afterwards.
func (d *DFT) Close() { d.table.Close() }

// Len returns the number of entries.
func (d *DFT) Len() int { return d.table.Len() }

// Lookup returns the entry for a packet's key, or nil. Where entries of
// several kinds fit, the most specific wins.
func (d *DFT) Lookup(key *FlowKey) *Entry {
	e, _ := d.table.Lookup(key.words(), pinned.Latest, nil)
	return (*Entry)(e)
}

// LookupBatch sets found[i] to Lookup(&keys[i]). In a large table it is several
// times faster, because the cache misses of different keys overlap.
func (d *DFT) LookupBatch(keys []FlowKey, found []*Entry) {
	for batch := range slices.Chunk(keys, pinned.Batch) {
		d.table.Prefetch(unsafe.Slice(batch[0].words(), len(batch)))
		for i := range batch {
			found[i] = d.Lookup(&batch[i])
		}
		found = found[len(batch):]
	}
}

// Hit counts a packet of the given length on e, keeps e from expiring, and returns its actions.
func (d *DFT) Hit(e *Entry, length int) []Action {
	d.table.Hit((*pinned.Entry)(e), length)
	return d.Actions(e)
}

// Actions returns what e does to a packet. The list is shared: do not change it.
func (d *DFT) Actions(e *Entry) []Action { return actionsOf(d.table.FlowOf((*pinned.Entry)(e))) }

func actionsOf(f pinned.Flow) []Action { return pinned.Values[Action](f.Actions()) }

// Cookie returns the cookie of the rule that made e.
func (d *DFT) Cookie(e *Entry) uint64 { return d.table.FlowOf((*pinned.Entry)(e)).Terms().Cookie }

// InsertResult says what became of an Insert.
type InsertResult uint8

// The results of Insert. After any but Inserted the table is unchanged.
const (
	Inserted       = InsertResult(pinned.Inserted)
	AlreadyPinned  = InsertResult(pinned.AlreadyPinned)  // another worker was first
	TableIsFull    = InsertResult(pinned.TableIsFull)    // no live flow is evicted
	PortIsFull     = InsertResult(pinned.PortIsFull)     // the ingress port has its share
	ActionsDontFit = InsertResult(pinned.ActionsDontFit) // too long a list, or too many different ones
	BucketIsBusy   = InsertResult(pinned.BucketIsBusy)   // another insert held the same place for too long
)

// Insert pins the flow of a packet, and counts that packet on the new entry.
// An idle timeout of 0 never ends it. Insert neither allocates nor waits.
func (d *DFT) Insert(key *FlowKey, how InsertFlow, cookie uint64, actions []Action, length int, now time.Duration) InsertResult {
	pin := pinned.Pin{
		Kind: pinned.Kind(how.Key), Terms: pinned.PinTerms(cookie, how.IdleTimeout, how.SendFlowRemoved),
		Actions: pinned.Words(actions), Version: pinned.Latest, Length: length, Now: now,
	}
	return InsertResult(d.table.Insert(key.words(), &pin, nil))
}

// Repin gives e other actions in place of old, which came from Hit and is not empty, and reports
// whether they fit. It leaves alone an entry that has changed since. It neither allocates nor waits.
func (d *DFT) Repin(e *Entry, old, actions []Action) bool {
	entry := (*pinned.Entry)(e)
	record := entry.Record()
	return unsafe.SliceData(d.table.Actions(record)) != &pinned.Words(old)[0] || d.table.Repin(entry, record, pinned.Words(actions))
}

// Expire removes the entries whose timeouts have passed. Call it about ten
// times a second: an entry then ends at most 0.3 s late, and never early.
func (d *DFT) Expire(now time.Duration) { d.table.Expire(now) }

// Reclaim makes removed entries free for new flows. If there is anything to
// free it first calls grace, which must return only when every lookup begun
// earlier has finished with its entry. Then it reports the entries that asked for
// it, or all if told so, with their final counters. The Flow is reused.
func (d *DFT) Reclaim(grace func(), all bool, report func(*Flow, RemovalReason)) {
	var flow Flow
	d.table.Reclaim(grace, func(f pinned.Flow) bool {
		wanted := all || RuleFlags(f.Terms().Flags)&SendFlowRemoved != 0
		if wanted {
			flow.describe(f)
		}
		return wanted
	}, func(reason pinned.Reason) { report(&flow, RemovalReason(reason)) })
}
