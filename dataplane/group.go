package dataplane

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/flowtable"
	"pepswitch/internal/wordhash"
)

// group runs a packet through a group, and disposes of it.
func (p *pipeline) group(t *transit, id uint32) {
	g := p.rules.Group(id)
	if g == nil { // a pinned flow outlives its group by a moment
		p.discard(t, drop.NoLiveBucket)
		return
	}
	if p.trace == nil {
		g.Count(uint64(t.End - t.Start))
	}
	if g.Type != flowtable.GroupSelect && g.Type != flowtable.GroupFailover && len(g.Buckets) > 0 {
		last := len(g.Buckets) - 1
		for i := range last {
			if twin, ok := p.clone(t); ok {
				p.bucket(&twin, g, i)
			}
		}
		p.bucket(t, g, last)
	} else if chosen := p.choose(t, g); chosen >= 0 {
		p.journal.chosen.add(g.Buckets[chosen].Serial())
		p.bucket(t, g, chosen)
	} else {
		p.discard(t, drop.NoLiveBucket)
	}
}

// bucket runs a bucket's actions, which form an action set.
func (p *pipeline) bucket(t *transit, g *flowtable.Group, index int) {
	b := &g.Buckets[index]
	if p.trace != nil {
		p.trace.bucket(g, index)
	} else {
		b.Count(uint64(t.End - t.Start))
	}
	tunnelID := p.header.TunnelID
	p.depth++
	set := &p.sets[p.depth]
	set.Write(b.Actions)
	p.finish(t, set.Take())
	p.depth--
	p.header.TunnelID = tunnelID
}

// choose returns the bucket that a select or failover group gives the packet, or -1.
// A pinned flow keeps its bucket while that is live.
func (p *pipeline) choose(t *transit, g *flowtable.Group) int {
	if p.journal.kept.n > 0 {
		for i := range g.Buckets {
			if p.journal.kept.has(g.Buckets[i].Serial()) && p.live(g, i) {
				return i
			}
		}
	}
	p.journal.bucketsChanged = true
	if g.Type == flowtable.GroupFailover {
		return p.firstLive(g)
	}
	// Draw among all buckets first, so that one's failure moves only its own flows.
	hash := t.Hash(p.s.hashSeed + uint64(g.ID))
	if chosen := draw(g, hash, func(int) bool { return true }); chosen < 0 || p.live(g, chosen) {
		return chosen
	}
	return draw(g, wordhash.Next(hash, 0), func(i int) bool { return p.live(g, i) })
}

// draw picks one of the eligible buckets by weight or, if none has a weight, evenly.
func draw(g *flowtable.Group, hash uint64, eligible func(int) bool) int {
	var total, count uint64
	for i := range g.Buckets {
		if eligible(i) {
			total += uint64(g.Buckets[i].Weight)
			count++
		}
	}
	var extra uint64
	if total == 0 {
		total, extra = count, 1
	}
	point := hash >> 32 * total >> 32
	chosen := -1
	for i := range g.Buckets {
		if weight := uint64(g.Buckets[i].Weight) + extra; weight > 0 && eligible(i) {
			if chosen = i; point < weight {
				break
			}
			point -= weight
		}
	}
	return chosen
}

func (p *pipeline) firstLive(g *flowtable.Group) int {
	for i := range g.Buckets {
		if p.live(g, i) {
			return i
		}
	}
	return -1
}

// live reports whether a bucket can be used. That of a select group, unless it
// watches a port, is as live as the port or group that it sends to.
func (p *pipeline) live(g *flowtable.Group, index int) bool {
	b := &g.Buckets[index]
	watchesPort := b.WatchPort != 0 && b.WatchPort <= flowtable.MaxPort
	if watchesPort && p.portLive(b.WatchPort) {
		return true
	}
	if g.Type == flowtable.GroupFailover {
		if b.WatchGroup != flowtable.GroupAny {
			return p.groupLive(b.WatchGroup)
		}
		return !watchesPort
	}
	if watchesPort {
		return false
	}
	for i := range b.Actions {
		a := &b.Actions[i]
		if a.Type == flowtable.Output && a.Arg <= flowtable.MaxPort && !p.portLive(a.Arg) || a.Type == flowtable.ToGroup && !p.groupLive(a.Arg) {
			return false
		}
	}
	return true
}

func (p *pipeline) portLive(number uint32) bool {
	port := p.worker.Port(number)
	return port != nil && port.Live()
}

func (p *pipeline) groupLive(id uint32) bool {
	g := p.rules.Group(id)
	return g != nil && p.firstLive(g) >= 0
}
