package dataplane

import (
	"cmp"
	"slices"
	"time"

	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// journal notes what is done to a packet, cheaply, in case a rule says Insert-Flow.
type journal struct {
	stages    [flowtable.NumTables + 1]stage // one for each table, and the action set
	numStages int

	wantsPin bool
	how      flowtable.InsertFlow
	cookie   uint64
	// setCookie is that of the rule that wrote the action set's SetQueue.
	setCookie uint64

	// kept are the buckets that a pinned flow had, and chosen those that this packet took.
	kept, chosen   bucketList
	bucketsChanged bool

	// recording has room for one action more than an entry takes, so that the DFT sees what is too long.
	recording [flowtable.MaxRecordedActions + 1]flowtable.Action
}

type stage struct {
	meter   uint32
	actions []flowtable.Action
}

// bucketList holds serial numbers. A flow through more groups than it has room for goes by its hash in the rest.
type bucketList struct {
	serials [16]uint32
	n       int
}

func (l *bucketList) add(serial uint32) {
	if l.n < len(l.serials) {
		l.serials[l.n] = serial
		l.n++
	}
}

func (l *bucketList) has(serial uint32) bool { return slices.Contains(l.serials[:l.n], serial) }

func (j *journal) reset() {
	j.numStages, j.wantsPin = 0, false
	j.resetBuckets()
}

func (j *journal) resetBuckets() { j.kept.n, j.chosen.n, j.bucketsChanged = 0, 0, false }

func (j *journal) add(meter uint32, actions []flowtable.Action) {
	j.stages[j.numStages] = stage{meter, actions}
	j.numStages++
}

// sends reports whether any stage has an output or a group.
func (j *journal) sends() bool {
	return slices.ContainsFunc(j.stages[:j.numStages], func(s stage) bool {
		return slices.ContainsFunc(s.actions, func(a flowtable.Action) bool {
			return a.Type == flowtable.Output || a.Type == flowtable.ToGroup
		})
	})
}

// record flattens the journal into one list: the buckets to keep, then each stage's meter and actions.
func (j *journal) record() []flowtable.Action {
	list := j.recording[:0]
	put := func(a flowtable.Action) {
		if len(list) < cap(list) {
			list = append(list, a)
		}
	}
	for _, serial := range j.chosen.serials[:j.chosen.n] {
		put(flowtable.Action{Type: flowtable.KeepBucket, Arg: serial})
	}
	for i := range j.numStages {
		s := &j.stages[i]
		if s.meter != 0 {
			put(flowtable.Action{Type: flowtable.ApplyMeter, Arg: s.meter})
		}
		for i := range s.actions { // by pointer: a copy that is read at once stalls the CPU
			if a := &s.actions[i]; len(list) < cap(list) && a.Type != flowtable.KeepBucket && !isInsertFlow(a) {
				list = list[:len(list)+1]
				list[len(list)-1] = *a
			}
		}
	}
	return list
}

func isInsertFlow(a *flowtable.Action) bool {
	if a.Type != flowtable.SetQueue {
		return false
	}
	_, ok := a.InsertFlow()
	return ok
}

// pin adds the packet's flow to the DFT. If that fails the flow goes on by the CFT, and a counter says why.
func (p *pipeline) pin(key *pinned.Key) {
	j := &p.journal
	kind := pinned.Kind(j.how.Key)
	guards, guarded := p.sight.guards(key, kind)
	if p.trace != nil {
		p.trace.WouldPin = guarded
		return
	}
	result := pinned.ToldApart
	if guarded {
		idle := cmp.Or(j.how.IdleTimeout, uint16(p.s.config.IdleTimeout/time.Second))
		result = p.s.flows.Insert(key, &pinned.Pin{
			Kind: kind, Terms: pinned.PinTerms(j.cookie, idle, j.how.SendFlowRemoved), Actions: pinned.Words(j.record()), Guards: guards,
			Version: p.rules.Version, Length: p.length, Now: p.now,
		}, p.sight.fits)
	}
	if result == pinned.Inserted {
		p.tally.pinned++
	} else {
		p.tally.events[insertEvents[result]].Add(1)
	}
}

// repin makes a flow whose bucket has failed stay with the new one.
func (p *pipeline) repin(entry *pinned.Entry, record pinned.Record) {
	j := &p.journal
	// While no bucket is live there is nothing better to remember.
	if p.trace != nil || j.chosen.n == 0 || slices.Equal(j.chosen.serials[:j.chosen.n], j.kept.serials[:j.kept.n]) {
		return
	}
	j.numStages = 0
	j.add(0, pinned.Values[flowtable.Action](p.s.flows.Actions(record)))
	if !p.s.flows.Repin(entry, record, pinned.Words(j.record())) {
		p.tally.events[actionsDontFit].Add(1)
	}
}
