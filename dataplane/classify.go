package dataplane

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// classify runs a packet through the CFT. key is nil if its flow cannot be pinned.
func (p *pipeline) classify(t *transit, key *pinned.Key) {
	p.table, p.entry = 0, nil
	if p.fallback == NormalForAll {
		p.normal(t)
		return
	}
	p.journal.reset()
	if p.sight.watching = key != nil && p.rules.Pins; p.sight.watching {
		p.arrival()
	}
	if p.walk(t) && p.sight.watching && p.journal.wantsPin {
		p.pin(key)
	}
}

// walk goes from table to table, and reports whether later packets of the flow may
// do the same: not if a meter or a TTL cut this one short, or no rule had a use for it.
func (p *pipeline) walk(t *transit) bool {
	set := &p.sets[0]
	set.Clear()
	for headerStale := true; ; {
		rule := p.lookUp(t, &headerStale)
		if rule == nil {
			p.miss(t)
			return p.journal.sends()
		}
		in := &rule.Instructions
		p.journal.add(in.Meter, in.Apply)
		if p.sight.watching && in.Goto != 0 {
			p.hide(in)
		}
		if in.Meter != 0 {
			if !p.meter(t, in.Meter) {
				return false
			}
			headerStale = true
		}
		if in.Clear {
			set.Clear()
		}
		if in.Goto == 0 && len(in.Write) == 0 && set.Empty() {
			return p.finish(t, in.Apply)
		}
		if len(in.Apply) > 0 {
			if p.run(t, in.Apply, false) == stopped {
				return false
			}
			headerStale = true
		}
		if set.Write(in.Write) {
			p.journal.setCookie = rule.Cookie
		}
		if in.HasMetadata {
			p.header.Metadata = p.header.Metadata&^in.MetadataMask | in.Metadata&in.MetadataMask
		}
		if in.Goto == 0 {
			return p.finishSet(t, set.Take())
		}
		p.table = in.Goto
	}
}

func (p *pipeline) miss(t *transit) {
	switch {
	case p.table == 0 && p.fallback != NoFallback:
		p.normal(t)
	case p.table == 0 && p.s.observers.misses.Load():
		p.giveToController(t, ReasonNoMatch, wholePacket)
	default:
		p.release(t, drop.TableMiss)
	}
}

// lookUp finds and counts the packet's rule in the current table.
func (p *pipeline) lookUp(t *transit, headerStale *bool) *flowtable.Rule {
	if *headerStale {
		t.Header(&p.header)
		*headerStale = false
	}
	var rule *flowtable.Rule
	if p.sight.watching {
		rule = p.lookUpInSight(t)
	} else {
		rule = p.rules.Lookup(p.table, &p.header, nil)
	}
	p.rule = rule
	p.tally.lookedUp(p.table, rule != nil)
	if p.trace != nil {
		p.trace.step(p.table, rule, &p.header)
	} else if rule != nil {
		p.countOn(rule, p.length)
	}
	return rule
}

func (p *pipeline) countOn(rule *flowtable.Rule, length int) {
	if p.alone {
		rule.CountAlone(uint64(length), p.used)
	} else {
		rule.Count(1, uint64(length), p.used)
	}
}

func (p *pipeline) finishSet(t *transit, actions []flowtable.Action) bool {
	p.journal.add(0, actions)
	if p.trace != nil {
		p.trace.actionSet(actions)
	}
	p.inActionSet = true
	completed := p.finish(t, actions)
	p.inActionSet = false
	return completed
}
