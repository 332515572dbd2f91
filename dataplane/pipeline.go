package dataplane

import (
	"time"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/framequeue"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/dataplane/internal/reply"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// A packet's stages, each with its file:
//
//	parse, and look up the DFT                                pipeline.go
//	on a miss, walk the CFT                                   classify.go
//	run the actions of the entry or of the rules              actions.go, group.go
//	send it to a port or to the controllers                   output.go, normal.go, packetin.go
//	fragment it, or reply to it                               toobig.go, answer.go
//	if a rule said Insert-Flow, record what was done          pin.go

// burstSize packets are parsed together: enough to overlap the cache misses
// of their flows, and few enough to stay in the first-level cache.
const burstSize = pinned.Batch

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
	rules          *compiled.View
	fallback       Fallback
	now, used      time.Duration
	in             *engine.Port // nil for a packet-out from no port
	trace          *Trace       // if set, nothing is sent, counted or pinned
	queuedPacketIn bool
	firstTunnelID  uint64 // 0 unless a packet-out has set it

	// These hold for a packet.
	length      int // as it arrived
	origin      reply.Origin
	accounted   bool // it has been sent somewhere, or counted as dropped
	copied      bool // copies is this packet's; beside accounted, so that one store clears both
	copies      int
	inActionSet bool
	table       uint8
	depth       int             // of groups
	rule        *flowtable.Rule // the latest that matched
	entry       *pinned.Entry
	header      flowtable.Header
	journal     journal
	sight       sight

	tally tally

	packets    [burstSize]transit
	keys       [burstSize]pinned.Key
	labels     [burstSize]uint64
	labelRules [burstSize]*flowtable.Rule
	// sets holds the packet's action set, then one for each level of groups.
	sets      [1 + flowtable.MaxGroupDepth]actionset.Set
	packetIns *framequeue.Queue[PacketIn]
	replies   *replies
}

func (s *Switch) newPipeline(w *engine.Worker) engine.Handler {
	p := &pipeline{s: s, worker: w, alone: len(s.config.CPUs) <= 1 && s.fast == nil}
	p.packetIns = framequeue.New[PacketIn](packetInQueueLength, packetInQueueBytes)
	p.replies = &replies{waiting: make([]ownFrame, 0, maxWaitingReplies)}
	p.sight.fits = p.fits
	s.pipelines = append(s.pipelines, p)
	return p
}

// Process handles a batch from one port.
func (p *pipeline) Process(in *engine.Port, frames []engine.Frame) {
	p.beginBatch(in, in.Number())
	for len(frames) > burstSize {
		p.processBurst(frames[:burstSize])
		frames = frames[burstSize:]
	}
	p.processBurst(frames)
	p.endBatch()
}

func (p *pipeline) beginBatch(in *engine.Port, number uint32) {
	p.rules, p.now, p.in, p.header.InPort = p.s.tables.View(), p.s.Now(), in, number
	p.used, p.fallback = (p.now + usedStep - 1).Truncate(usedStep), p.s.Fallback()
}

func (p *pipeline) endBatch() {
	if len(p.replies.waiting) > 0 {
		p.walkReplies()
	}
	p.tally.publish(p.trace == nil)
	if p.queuedPacketIn {
		p.queuedPacketIn = false
		p.s.packetIns.wake()
	}
}

func (p *pipeline) processBurst(frames []engine.Frame) {
	var keyed uint64 // a bit for each packet that has the next of p.keys
	packets, keys, labels := 0, 0, 0
	for i := range frames {
		t := &p.packets[packets]
		if t.load(&frames[i]); !p.admit(t) {
			continue
		}
		if label, ok := t.Label(); ok {
			p.labels[labels] = uint64(label)
			labels++
		} else if p.header.InPort <= flowtable.MaxPort && t.IsIP() && t.VLANTags() <= maxKeyedTags {
			t.FlowKey(uint16(p.header.InPort), &p.keys[keys])
			keyed |= 1 << packets
			keys++
		}
		packets++
	}
	if keys > 1 {
		p.s.flows.Prefetch(p.keys[:keys])
	}
	if labels > 1 {
		p.rules.PrefetchLabels(p.labels[:labels], p.labelRules[:])
	}
	p.tally.flowLookups += uint64(keys)

	keys = 0
	for i := range packets {
		t := &p.packets[i]
		p.beginPacket(t)
		if keyed>>i&1 == 0 {
			p.classify(t, nil)
			continue
		}
		key := &p.keys[keys]
		keys++
		p.sight.begin(t)
		if entry, record := p.s.flows.Lookup(key, p.rules.Version, p.sight.fits); entry != nil {
			p.follow(t, entry, record)
		} else {
			p.classify(t, key)
		}
	}
}

// maxKeyedTags is how many VLAN ids a flow's key has. A frame with more is never pinned.
const maxKeyedTags = 2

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
	p.origin.Save(t.Bytes())
	p.length, p.accounted, p.copied = t.End-t.Start, false, false
	p.header.Metadata, p.header.TunnelID = 0, p.firstTunnelID
}

// follow repeats what the flow's first packet went through.
func (p *pipeline) follow(t *transit, entry *pinned.Entry, record pinned.Record) {
	p.tally.flowHits++
	p.table, p.rule, p.entry = flowtable.DFTTable, nil, entry
	if p.trace == nil {
		p.s.flows.Hit(entry, p.length)
	} else {
		p.trace.step(p.table, p.s.dft.Rule((*flowtable.Entry)(entry)), &p.header)
	}
	p.journal.resetBuckets()
	if p.finish(t, pinned.Values[flowtable.Action](p.s.flows.Actions(record))) && p.journal.bucketsChanged {
		p.repin(entry, record)
	}
}

// count records a drop. The packet still has to be freed. A trace needs none.
func (p *pipeline) count(t *transit, reason drop.Reason) {
	p.accounted = true
	if p.trace != nil {
		p.trace.Drops = append(p.trace.Drops, Counter{reason.String(), reason.Description(), 1})
		return
	}
	p.worker.Count(reason, p.header.InPort, t.Bytes())
}

func (p *pipeline) discard(t *transit, reason drop.Reason) {
	p.count(t, reason)
	p.worker.Free(t.buffer)
}

// release frees a packet that has run out of actions. If nothing has become of it, that is a drop.
func (p *pipeline) release(t *transit, reason drop.Reason) {
	if !p.accounted {
		p.count(t, reason)
	}
	p.worker.Free(t.buffer)
}
