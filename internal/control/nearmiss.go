package control

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"pepswitch/flowtable"
)

// maxNearMisses is how many rules a trace offers for a table in which none matched.
const maxNearMisses = 3

type candidate struct {
	rule *flowtable.Rule
	// differing holds the packet's values of the fields that the rule wants otherwise.
	differing flowtable.Match
	fields    int
	// distance is larger the earlier in a field the first wrong bit lies, so 10.0.1.0/24 is nearer to 10.0.2.1 than 11.0.0.0/8 is.
	distance int
}

// nearMisses returns the rules that come nearest to matching a packet, nearest first.
func nearMisses(rules iter.Seq[*flowtable.Rule], header *flowtable.Header) []NearMiss {
	var nearest []candidate
	for rule := range rules {
		if c := compare(rule, header); c.fields > 0 { // None differs in a rule that was added after the trace.
			nearest = append(nearest, c)
		}
		slices.SortStableFunc(nearest, func(a, b candidate) int {
			return cmp.Or(a.fields-b.fields, a.distance-b.distance, cmp.Compare(b.rule.Priority, a.rule.Priority))
		})
		nearest = nearest[:min(len(nearest), maxNearMisses)]
	}
	return convert(nearest, func(c candidate) NearMiss { return NearMiss{c.rule.String(), c.differing.String()} })
}

func compare(rule *flowtable.Rule, header *flowtable.Header) candidate {
	c := candidate{rule: rule}
	otherProtocol := false
	for field := range rule.Match.Fields() {
		want, mask, _ := rule.Match.Get(field)
		has := header.Get(field)
		wrongHi, wrongLo := (has.Hi^want.Hi)&mask.Hi, (has.Lo^want.Lo)&mask.Lo
		switch {
		case otherProtocol: // The packet has no such field.
			c.fields++
		case wrongHi|wrongLo != 0:
			c.fields++
			c.distance += bits.Len64(wrongLo|-min(wrongHi, 1)) + bits.Len64(wrongHi)
			_ = c.differing.Set(field, has) // A value that no rule could name is left out.
			otherProtocol = field == flowtable.EthType || field == flowtable.IPProto
		}
	}
	return c
}
