// Package flowtable holds the tables of the switch, and does no I/O.
//
// The [CFT] is OpenFlow tables 0 to 31, with their groups and meters. The [DFT]
// is the exact-match table in which Insert-Flow pins flows. [ParseRule] and the
// String methods read and write rules in the syntax of ovs-ofctl.
//
// The package has no clock. A time is a [time.Duration] since some fixed moment,
// usually the start of the switch, and the caller passes it in as now.
//
// # Lookups in the CFT
//
// The highest priority wins, and between equal priorities the rule that matches
// more bits. [Snapshot.Lookup] says so plainly, at one probe for each mask. A
// switch compiles each [Change] into faster tables, which the kernel reads too.
//
// # Concurrency in the CFT
//
// A reader takes a [Snapshot], which is one atomic load, and may keep it for as
// long as it likes. A Snapshot and the rules, groups and meters in it never
// change, and callers must not change them. Lookups, the Count methods and
// [Meter.Admit] take no lock, allocate nothing, and suit any number of goroutines.
// Counters belong to no snapshot: traffic counted through an old one shows in the new.
//
// A writer calls [CFT.Begin], which waits for any other writer but never for a
// reader. A [Txn] is for one goroutine at a time. It copies what it changes and
// shares the rest, and [Txn.Commit] publishes all of it with one atomic store.
// Rules time out only in [Txn.Expire].
//
// The [DFT] states its own contract.
package flowtable
