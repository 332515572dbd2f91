package flowtable

import (
	"iter"
	"slices"

	"pepswitch/mpls"
)

// labelRules returns the rules of a table that could match a frame with this type and top label,
// best first, ending at the first that matches all such frames.
func (s *Snapshot) labelRules(table uint8, ethType uint16, label uint32) (rules []*Rule) {
	frames := Match{value: Header{EthType: ethType, Label: label & mpls.MaxLabel}, mask: typeAndLabel}
	s.tables[table].around(search{match: &frames}, func(list ruleList) bool {
		for r := range list.all() {
			if r.Match.Overlaps(&frames) {
				rules = append(rules, r)
			}
		}
		return true
	})
	slices.SortFunc(rules, compareRules)
	if last := slices.IndexFunc(rules, func(r *Rule) bool { return r.Match.readsOnlyLabel() }); last >= 0 {
		rules = rules[:last+1]
	}
	return rules
}

// LookupLabel returns the rule for a frame with this Ethernet type and top label,
// if they alone decide it. If it returns nil, Lookup has the answer.
//
// Deprecated: Use Lookup, which is faster.
func (s *Snapshot) LookupLabel(table uint8, ethType uint16, label uint32) *Rule {
	if !mpls.IsEthType(ethType) || table >= NumTables {
		return nil
	}
	if rules := s.labelRules(table, ethType, label); len(rules) == 1 && rules[0].Match.mask == typeAndLabel {
		return rules[0]
	}
	return nil
}

// LabelRules returns the rules of table 0 that could match a frame of type 0x8847
// with this top label, best first, ending at the first that matches all such frames.
//
// Deprecated: The switch no longer treats labels apart. Use Rules.
func (s *Snapshot) LabelRules(label uint32) []*Rule { return s.labelRules(0, typeMPLS, label) }

// Labels yields, in order, each label that a rule of table 0 matches exactly, with type 0x8847.
//
// Deprecated: The switch no longer treats labels apart. Use Rules.
func (s *Snapshot) Labels() iter.Seq[uint32] {
	var change Change
	for r := range s.Rules(Filter{}) {
		change.noteLabel(r)
	}
	slices.Sort(change.Labels)
	return slices.Values(slices.Compact(change.Labels))
}

// noteLabel adds the labels that r concerns.
func (c *Change) noteLabel(r *Rule) {
	switch m := &r.Match; {
	case r.Table != 0 || m.mask.EthType != 0 && m.value.EthType != typeMPLS:
	case m.mask.Label == mpls.MaxLabel:
		c.Labels = append(c.Labels, m.value.Label)
	default:
		c.AllLabels = true
	}
}

var typeAndLabel = Header{EthType: 0xffff, Label: mpls.MaxLabel}

func (m *Match) readsOnlyLabel() bool { return m.mask.within(&typeAndLabel) }
