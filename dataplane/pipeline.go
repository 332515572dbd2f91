package dataplane

import (
	"math/bits"
	"time"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// A packet's stages, each with its file:
//
//	parse, and look up labels and the DFT, a group at a time  pipeline.go
//	finish the commonest frames by a short cut                plain.go
//	on a miss, walk the CFT                                   classify.go
//	run the actions of the entry or of the rules              actions.go, group.go
//	send it to a port or to the controllers                   output.go, packetin.go
//	if a rule said Insert-Flow, record what was done          pin.go

// groupSize packets are looked up together: enough to overlap their cache
// misses, and few enough to stay in the first-level cache.
const groupSize = 64

// A rule's time of use is rounded up to usedStep, so that most packets need not write it.
const usedStep = 10 * time.Millisecond

// transit is a packet and the buffer that holds it. Whoever has one must send or free it.
type transit struct {
	packet.Packet
	buffer engine.Frame
}

func (t *transit) load(f *engine.Frame) {
	t.buffer = *f
	t.Buf, t.Start, t.End = f.Buf, f.Start, f.End
}

func (t *transit) frame() engine.Frame {
	t.buffer.Start, t.buffer.End = t.Start, t.End
	return t.buffer
}

// pipeline is one worker's engine.Handler.
type pipeline struct {
	s      *Switch
	worker *engine.Worker
	alone  bool // no other worker, and no fast path, counts on rules

	// These hold for a batch.
	rules          *flowtable.Snapshot
	now, used      time.Duration
	in             *engine.Port // nil for a packet-out from no port
	trace          *Trace       // if set, nothing is sent, counted or pinned
	queuedPacketIn bool
	firstTunnelID  uint64 // 0 unless a packet-out has set it

	// These hold for a packet.
	length      int // as it arrived
	origin      packet.Origin
	accounted   bool // it has been sent somewhere, or counted as dropped
	copied      bool // copies is this packet's; beside accounted, so that one store clears both
	copies      int
	inActionSet bool
	table       uint8
	depth       int             // of groups
	rule        *flowtable.Rule // the latest that matched
	entry       *flowtable.Entry
	header      flowtable.Header
	journal     journal

	tally      tally
	justPinned recentFlows

	packets    [groupSize]transit
	keys       [groupSize]flowtable.FlowKey
	entries    [groupSize]*flowtable.Entry
	labelRules [groupSize]*flowtable.Rule
	// sets holds the packet's action set, then one for each level of groups.
	sets      [1 + flowtable.MaxGroupDepth]actionset.Set
	packetIns *packetInQueue
}

func (s *Switch) newPipeline(w *engine.Worker) engine.Handler {
	p := &pipeline{s: s, worker: w, alone: len(s.config.CPUs) <= 1 && s.fast == nil, packetIns: new(packetInQueue)}
	s.pipelines = append(s.pipelines, p)
	return p
}

// Process handles a batch from one port.
func (p *pipeline) Process(in *engine.Port, frames []engine.Frame) {
	p.beginBatch(in, in.Number())
	for len(frames) > groupSize {
		p.processGroup(frames[:groupSize])
		frames = frames[groupSize:]
	}
	p.processGroup(frames)
	p.endBatch()
}

func (p *pipeline) beginBatch(in *engine.Port, number uint32) {
	p.rules, p.now, p.in, p.header.InPort = p.s.cft.Snapshot(), p.s.Now(), in, number
	p.used = (p.now + usedStep - 1).Truncate(usedStep)
}

func (p *pipeline) endBatch() {
	p.tally.publish(p.trace == nil)
	if p.queuedPacketIn {
		p.queuedPacketIn = false
		p.s.packetIns.wake()
	}
}

// findings says, with a bit for each frame of a group, what lookUpGroup found.
type findings struct {
	pending      uint64 // not dropped
	parsed       uint64 // it is in pipeline.packets; the others are plain
	keyed, ruled uint64 // it has the next of pipeline.keys, or of pipeline.labelRules
}

func (p *pipeline) processGroup(frames []engine.Frame) {
	g := p.lookUpGroup(frames)
	p.justPinned.clear()
	keys, labels := 0, 0
	for ; g.pending != 0; g.pending &= g.pending - 1 {
		i, bit := bits.TrailingZeros64(g.pending), g.pending&-g.pending
		f, plain := &frames[i], g.parsed&bit == 0
		var key *flowtable.FlowKey
		var entry *flowtable.Entry
		if g.keyed&bit != 0 {
			key, entry = &p.keys[keys], p.entries[keys]
			keys++
			if entry == nil && p.justPinned.mayHold(key) {
				entry = p.s.dft.Lookup(key)
			}
			if entry != nil && plain && p.followPlain(f, entry) {
				continue
			}
		} else if g.ruled&bit != 0 {
			labels++
			if p.switchPlain(f, p.labelRules[labels-1]) {
				continue
			}
		}
		t := &p.packets[i]
		if plain {
			t.load(f)
			t.Parse() // a plain frame is valid
		}
		p.beginPacket(t)
		if entry != nil {
			p.follow(t, entry)
		} else {
			p.classify(t, key)
		}
	}
}

// lookUpGroup finds the DFT entries and label rules of all frames, so that their cache misses overlap.
func (p *pipeline) lookUpGroup(frames []engine.Frame) (g findings) {
	keys, labels, inPort := 0, 0, p.header.InPort
	canPin := inPort <= flowtable.MaxPort
	takesPlain := canPin && p.trace == nil
	for i := range frames {
		f, bit := &frames[i], uint64(1)<<(i%groupSize)
		g.pending |= bit
		if frame := f.Buf[f.Start:f.End]; takesPlain {
			if label, ok := packet.PlainLabel(frame); ok {
				if p.labelRules[labels] = p.rules.LookupLabel(0, mpls.EthTypeUnicast, label); p.labelRules[labels] != nil {
					g.ruled |= bit
					labels++
				}
				continue
			}
			if packet.PlainFlow(frame, uint16(inPort), &p.keys[keys]) {
				g.keyed |= bit
				keys++
				continue
			}
		}
		t := &p.packets[i]
		t.load(f)
		g.parsed |= bit
		if !p.admit(t) {
			g.pending &^= bit
		} else if canPin && t.IsIP() {
			t.FlowKey(uint16(inPort), &p.keys[keys])
			g.keyed |= bit
			keys++
		}
	}
	p.s.dft.LookupBatch(p.keys[:keys], p.entries[:])
	p.tally.flowLookups += uint64(keys)
	flowtable.Prefetch(p.labelRules[:labels])
	return g
}

// admit parses a packet and finishes its checksum, or else drops it.
func (p *pipeline) admit(t *transit) bool {
	reason := t.Parse()
	if reason == drop.None && t.IsFragment() && p.s.dropFragments.Load() {
		reason = drop.Fragment
	}
	if reason != drop.None {
		p.discard(t, reason)
		return false
	}
	if p.in != nil && p.in.UnfinishedChecksums() {
		t.FinishChecksum()
	}
	return true
}

func (p *pipeline) beginPacket(t *transit) {
	t.SaveOrigin(&p.origin)
	p.length, p.accounted, p.copied = t.End-t.Start, false, false
	p.header.Metadata, p.header.TunnelID = 0, p.firstTunnelID
}

// follow repeats what the flow's first packet went through.
func (p *pipeline) follow(t *transit, entry *flowtable.Entry) {
	p.tally.flowHits++
	p.table, p.rule, p.entry = flowtable.DFTTable, nil, entry
	var actions []flowtable.Action
	if p.trace == nil {
		actions = p.s.dft.Hit(entry, p.length)
	} else {
		actions = p.s.dft.Actions(entry)
		p.trace.step(p.table, p.s.dft.Rule(entry), &p.header)
	}
	p.journal.resetBuckets()
	if p.finish(t, actions) && p.journal.bucketsChanged {
		p.repin(entry, actions)
	}
}

// count records a drop. The packet still has to be freed.
func (p *pipeline) count(reason drop.Reason) {
	p.accounted = true
	if p.trace != nil {
		p.trace.Drops = append(p.trace.Drops, Counter{reason.String(), reason.Description(), 1})
		return
	}
	p.worker.Count(reason)
}

func (p *pipeline) discard(t *transit, reason drop.Reason) {
	p.count(reason)
	p.worker.Free(t.buffer)
}

// release frees a packet that has run out of actions. If nothing has become of it, that is a drop.
func (p *pipeline) release(t *transit, reason drop.Reason) {
	if !p.accounted {
		p.count(reason)
	}
	p.worker.Free(t.buffer)
}
