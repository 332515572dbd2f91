package dataplane

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
	"pepswitch/internal/wordhash"
)

// model is a naive switch: a list of rules, which it reads from end to end for each table, and no DFT.
// It shares with the product only the edits to a frame and the order of an action set, which have models of their own.
type model struct {
	rules  []flowtable.Rule
	groups map[uint32]flowtable.Group
	down   [testPorts + 1]bool
	counts map[string][2]uint64

	header flowtable.Header
	out    outputs
	tooBig bool
}

func newModel() *model {
	return &model{groups: map[uint32]flowtable.Group{}, counts: map[string][2]uint64{}}
}

func placeOf(r *flowtable.Rule) string { return fmt.Sprint(r.Table, r.Priority, r.Match.String()) }

func (m *model) add(r flowtable.Rule) {
	m.rules = append(slices.DeleteFunc(m.rules, func(old flowtable.Rule) bool {
		return old.Table == r.Table && old.Priority == r.Priority && old.Match.Equivalent(&r.Match)
	}), r)
}

func (m *model) delete(f flowtable.Filter) {
	m.rules = slices.DeleteFunc(m.rules, func(r flowtable.Rule) bool {
		if f.Selects(&r) {
			delete(m.counts, placeOf(&r))
		}
		return f.Selects(&r)
	})
}

func (m *model) lookup(table uint8) (best *flowtable.Rule) {
	rank := func(r *flowtable.Rule) []uint64 {
		_, mask := r.Match.Bits()
		ones := 0
		for _, word := range compiled.Words(&mask) {
			ones += bits.OnesCount64(word)
		}
		return append([]uint64{uint64(r.Priority), uint64(ones)}, compiled.Words(&mask)[:]...)
	}
	for i := range m.rules {
		if r := &m.rules[i]; r.Table == table && r.Match.Matches(&m.header) && (best == nil || slices.Compare(rank(r), rank(best)) > 0) {
			best = r
		}
	}
	return best
}

func (m *model) count(name string, bytes int) {
	m.counts[name] = [2]uint64{m.counts[name][0] + 1, m.counts[name][1] + uint64(bytes)}
}

func copyOf(p *packet.Packet) *packet.Packet {
	twin := *p
	twin.Buf = slices.Clone(p.Buf)
	return &twin
}

func (m *model) send(port uint32, frame []byte) outputs {
	const room = 256
	p := &packet.Packet{Buf: slices.Concat(make([]byte, room), frame, make([]byte, room)), Start: room, End: room + len(frame)}
	m.out, m.header, m.tooBig = outputs{}, flowtable.Header{InPort: port}, false
	if p.Parse() != drop.None {
		return m.out
	}
	if port == 1 {
		p.FinishChecksum()
	}
	var set actionset.Set
	for table := uint8(0); ; {
		p.Header(&m.header)
		r := m.lookup(table)
		if r == nil {
			return m.out
		}
		m.count(placeOf(r), len(frame))
		in := &r.Instructions
		if !m.run(p, in.Apply) {
			return m.out
		}
		if in.Clear {
			set.Clear()
		}
		set.Write(in.Write)
		m.header.Metadata = m.header.Metadata&^in.MetadataMask | in.Metadata&in.MetadataMask
		if table = in.Goto; table == 0 {
			m.run(p, set.Take())
			return m.out
		}
	}
}

func (m *model) run(p *packet.Packet, actions []flowtable.Action) bool {
	for _, a := range actions {
		switch {
		case a.Type == flowtable.Output:
			m.output(copyOf(p), a.Arg)
		case a.Type == flowtable.ToGroup:
			m.group(p, m.groups[a.Arg])
		case a.Type == flowtable.SetField && a.Field == flowtable.TunnelID:
			m.header.TunnelID = a.Value.Lo
		case p.Apply(&a) != drop.None:
			return false
		}
	}
	return true
}

func (m *model) output(p *packet.Packet, to uint32) {
	p.Pad()
	for port := uint32(1); port <= testPorts; port++ {
		if port == m.header.InPort && to == flowtable.PortIn || port != m.header.InPort && (to == port || to == flowtable.PortFlood) {
			if !p.Fits(1500) {
				m.tooBig = true
			} else if !m.down[port] {
				m.out[port] = append(m.out[port], p.Bytes())
			}
		}
	}
}

func (m *model) group(p *packet.Packet, g flowtable.Group) {
	buckets := g.Buckets
	live := slices.DeleteFunc(slices.Clone(buckets), func(b flowtable.Bucket) bool { return !m.live(g, b) })
	switch g.Type {
	case flowtable.GroupFailover:
		buckets = live[:min(1, len(live))]
	case flowtable.GroupSelect:
		hash := p.Hash(manualSeed + uint64(g.ID))
		if buckets = byWeight(buckets, hash); len(buckets) > 0 && !m.live(g, buckets[0]) {
			buckets = byWeight(live, wordhash.Next(hash, 0))
		}
	}
	for _, b := range buckets {
		var set actionset.Set
		set.Write(b.Actions)
		tunnelID := m.header.TunnelID
		m.run(copyOf(p), set.Take())
		m.header.TunnelID = tunnelID
	}
}

func byWeight(buckets []flowtable.Bucket, hash uint64) []flowtable.Bucket {
	var tickets []flowtable.Bucket
	for _, b := range buckets {
		tickets = append(tickets, slices.Repeat([]flowtable.Bucket{b}, int(b.Weight))...)
	}
	if len(tickets) == 0 {
		tickets = buckets
	}
	return tickets[hash>>32*uint64(len(tickets))>>32:][:min(1, len(tickets))]
}

func (m *model) live(g flowtable.Group, b flowtable.Bucket) bool {
	portLive := func(port uint32) bool { return port >= 1 && port <= testPorts && !m.down[port] }
	groupLive := func(id uint32) bool {
		return slices.ContainsFunc(m.groups[id].Buckets, func(b flowtable.Bucket) bool { return m.live(m.groups[id], b) })
	}
	if g.Type == flowtable.GroupFailover {
		return portLive(b.WatchPort) || groupLive(b.WatchGroup) || cmp.Or(^b.WatchPort, ^b.WatchGroup) == 0
	}
	return !slices.ContainsFunc(b.Actions, func(a flowtable.Action) bool {
		return a.Type == flowtable.Output && a.Arg <= flowtable.MaxPort && !portLive(a.Arg) || a.Type == flowtable.ToGroup && !groupLive(a.Arg)
	})
}
