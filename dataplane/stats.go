package dataplane

import (
	"iter"
	"math/bits"
	"sync/atomic"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// Counter is a named count since the switch started.
type Counter struct {
	Name, Description string
	Value             uint64
}

// TableStats describes one table.
type TableStats struct {
	ID               uint8
	Active, Capacity int
	Lookups, Matches uint64
}

// event is something worth counting that loses no packet.
type event uint8

const (
	flowPinned event = iota
	dftFull
	dftPortFull
	actionsDontFit
	pinRace
	tooBigReply
	packetIn
	packetOut
	toldApart
	answerSent
	answerLimited
	extraFragment
	hostMoved
	macTableFull
	numEvents
)

var events = [numEvents]Counter{
	flowPinned:     {Name: "flow_pinned", Description: "flows added to the DFT by Insert-Flow"},
	dftFull:        {Name: "dft_full", Description: "packets forwarded without pinning, because the DFT was full"},
	dftPortFull:    {Name: "dft_port_full", Description: "packets forwarded without pinning, because their port had its share of the DFT"},
	actionsDontFit: {Name: "dft_actions_full", Description: "packets forwarded without pinning, because the DFT had no room for their actions"},
	pinRace:        {Name: "dft_insert_race", Description: "packets that did not pin their flow, because another CPU or a change was at work on the DFT at that moment"},
	tooBigReply:    {Name: "too_big_reply", Description: "ICMP errors sent about packets over the egress MTU"},
	answerSent:     {Name: "answer_sent", Description: "other packets of the switch's own: ICMP errors, and answers to ARP, neighbour discovery and pings"},
	answerLimited:  {Name: "answer_limited", Description: "ICMP errors and answers that were over their rate, and were not sent"},
	extraFragment:  {Name: "extra_fragment", Description: "fragments beyond the first, of IPv4 packets that were cut to the egress MTU"},
	packetIn:       {Name: "packet_in", Description: "packets that left the switch as a PACKET_IN"},
	packetOut:      {Name: "packet_out", Description: "packets that entered the switch as a PACKET_OUT"},
	toldApart:      {Name: "dft_told_apart", Description: "packets forwarded without pinning, because the rules tell apart the packets of their flow in more ways than entries can"},
	hostMoved:      {Name: "mac_moved", Description: "hosts that NORMAL heard on another port than before; a fast rise means a loop"},
	macTableFull:   {Name: "mac_table_full", Description: "packets whose sender NORMAL did not learn, because its port or the table was full"},
}

var insertEvents = [pinned.NumResults]event{
	pinned.Inserted: flowPinned, pinned.TableIsFull: dftFull, pinned.PortIsFull: dftPortFull, pinned.ActionsDontFit: actionsDontFit,
	pinned.AlreadyPinned: pinRace, pinned.BucketIsBusy: pinRace, pinned.TooLate: pinRace, pinned.ToldApart: toldApart,
}

// tally is one worker's counters. It counts a batch in plain variables, and publishes once.
type tally struct {
	flowLookups, flowHits uint64
	pinned                uint64
	visited               uint32 // a bit for each table
	lookups, misses       [flowtable.NumTables]uint32

	tables [flowtable.NumTables]tableCounters
	dft    tableCounters
	events [numEvents]atomic.Uint64
}

type tableCounters struct{ lookups, matches atomic.Uint64 }

func (c *tableCounters) add(lookups, matches uint64) {
	c.lookups.Add(lookups)
	c.matches.Add(matches)
}

func (c *tableCounters) addTo(stats *TableStats) {
	stats.Matches += c.matches.Load() // first, so that it never exceeds the lookups
	stats.Lookups += c.lookups.Load()
}

func (t *tally) lookedUp(table uint8, matched bool) {
	table %= flowtable.NumTables
	t.visited |= 1 << table
	t.lookups[table]++
	if !matched {
		t.misses[table]++
	}
}

// publish ends a batch. That of a trace is not kept.
func (t *tally) publish(keep bool) {
	for ; t.visited != 0; t.visited &= t.visited - 1 {
		table := bits.TrailingZeros32(t.visited)
		if keep {
			t.tables[table].add(uint64(t.lookups[table]), uint64(t.lookups[table]-t.misses[table]))
		}
		t.lookups[table], t.misses[table] = 0, 0
	}
	if keep && t.flowLookups != 0 {
		t.dft.add(t.flowLookups, t.flowHits)
	}
	if t.pinned != 0 {
		t.events[flowPinned].Add(t.pinned)
	}
	t.flowLookups, t.flowHits, t.pinned = 0, 0, 0
}

// Rules returns the rules, groups and meters as they are now, with their counters up to date.
func (s *Switch) Rules() *flowtable.Snapshot {
	s.collect()
	return s.cft.Snapshot()
}

// Flows yields the pinned flows that filter selects, whatever its Table. It holds
// up neither forwarding nor updates, but Close waits for it. The Flow is reused.
func (s *Switch) Flows(filter flowtable.Filter) iter.Seq[*flowtable.Flow] {
	return func(yield func(*flowtable.Flow) bool) {
		if s.enter() {
			defer s.leave()
			s.dft.Flows(filter)(yield)
		}
	}
}

// SumFlows counts what Flows would yield, and adds up its packets and bytes, in a fraction of the time.
func (s *Switch) SumFlows(filter flowtable.Filter) (flows int, sum flowtable.Stats) {
	if !s.enter() {
		return 0, sum
	}
	defer s.leave()
	return s.dft.Sum(filter)
}

// Tables describes tables 0 to 31, and then the DFT.
func (s *Switch) Tables() []TableStats {
	rules := s.cft.Snapshot()
	tables := make([]TableStats, flowtable.NumTables+1)
	for id := range uint8(flowtable.NumTables) {
		tables[id] = TableStats{ID: id, Active: rules.Len(id), Capacity: flowtable.MaxRules}
		for _, p := range s.pipelines {
			p.tally.tables[id].addTo(&tables[id])
		}
	}
	dft := &tables[flowtable.NumTables]
	*dft = TableStats{ID: flowtable.DFTTable, Capacity: s.config.MaxFlows}
	if s.enter() {
		defer s.leave()
		dft.Active = s.dft.Len()
	}
	for _, p := range s.pipelines {
		p.tally.dft.addTo(dft)
	}
	kernel := s.kernelCounts()
	dft.Lookups, dft.Matches = dft.Lookups+kernel.FlowHits+kernel.FlowMisses, dft.Matches+kernel.FlowHits
	for id, matches := range s.collect() {
		tables[id].Lookups += matches + kernel.Misses[id]
		tables[id].Matches += matches
	}
	return tables
}

// collect brings the counters of rules and groups up to date with the kernel, and returns each table's matches there.
func (s *Switch) collect() (matches [flowtable.NumTables]uint64) {
	if s.fast == nil || !s.enter() {
		return matches
	}
	defer s.leave()
	return s.tables.Collect(s.Now)
}

func (s *Switch) kernelCounts() fastpath.Counts {
	if s.fast == nil || !s.enter() {
		return fastpath.Counts{}
	}
	defer s.leave()
	return s.fast.Counts()
}

// Exceptions returns, for each cause, the packets that the fast path has left to a worker.
func (s *Switch) Exceptions() []Counter {
	var counters []Counter
	for cause, count := range s.kernelCounts().Exceptions {
		if cause != 0 {
			counters = append(counters, Counter{fastpath.Causes[cause].Name, fastpath.Causes[cause].Description, count})
		}
	}
	return counters
}

// Drops returns a counter for each reason for which a packet can be lost.
func (s *Switch) Drops() []Counter {
	values := s.engine.Drops()
	values[drop.TableMiss] += s.packetIns.unmatched.Load()
	values[drop.NoController] += s.packetIns.unwanted.Load()
	values[drop.PacketInOverflow] += s.packetIns.overflowed.Load()
	kernel := s.kernelCounts()
	var counters []Counter
	for reason := drop.None + 1; reason < drop.NumReasons; reason++ {
		counters = append(counters, Counter{reason.String(), reason.Description(), values[reason] + kernel.Drops[reason]})
	}
	return counters
}

// Events returns the counters of what is not a drop, such as a flow that a full DFT could not pin.
func (s *Switch) Events() []Counter {
	counters := events
	for _, p := range s.pipelines {
		for i := range counters {
			counters[i].Value += p.tally.events[i].Load()
		}
	}
	for result, count := range s.kernelCounts().Pins {
		counters[insertEvents[result]].Value += count
	}
	return counters[:]
}
