package fastpath

import (
	"slices"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// labelChoice is the rule that the program is to run for a label.
type labelChoice struct {
	label   uint32
	rule    *flowtable.Rule // nil for none
	plan    xdpPlan
	inPort  uint32
	notFrom uint32
}

// choose returns the best rule for a label that the program can run without overriding a better one.
func choose(rules *flowtable.Snapshot, label uint32) labelChoice {
	candidates := rules.LabelRules(label)
	for i, rule := range candidates[:min(len(candidates), maxCandidates)] {
		if choice, ok := translate(rule); ok && choice.yieldTo(candidates[:i]) {
			choice.label = label
			return choice
		}
	}
	return labelChoice{label: label}
}

// maxCandidates keeps a label with very many rules from slowing each change to them.
const maxCandidates = 64

// translate returns a rule in the program's terms, if it has any.
func translate(rule *flowtable.Rule) (labelChoice, bool) {
	in := &rule.Instructions
	if in.Meter != 0 || in.Goto != 0 {
		return labelChoice{}, false
	}
	actions := in.Apply
	if len(in.Write) > 0 {
		var set actionset.Set
		set.Write(in.Write)
		actions = slices.Concat(actions, set.Take())
	}
	c := labelChoice{rule: rule, plan: compile(actions, fromLabel)}
	// A change to a rule with a masked label does not say which labels it touches, so the program would keep it.
	_, mask, hasLabel := rule.Match.Get(flowtable.MPLSLabel)
	hasLabel = hasLabel && mask == flowtable.MPLSLabel.FullMask()
	for field := range rule.Match.Fields() {
		if value, _, _ := rule.Match.Get(field); !c.require(field, uint32(value.Lo)) {
			return labelChoice{}, false
		}
	}
	return c, hasLabel && c.plan.Port != 0
}

// require adds a condition of the rule's match, and reports whether the program can test it.
func (c *labelChoice) require(field flowtable.Field, value uint32) bool {
	var mask uint32
	switch field {
	case flowtable.EthType:
		return value == mpls.EthTypeUnicast
	case flowtable.MPLSLabel:
		return true
	case flowtable.InPort:
		c.inPort = value
		return value != 0
	case flowtable.MPLSTC:
		mask, value = classBits, value<<classShift
	case flowtable.MPLSBoS:
		mask, value = bottomBit, value*bottomBit
	default:
		return false
	}
	agrees := (c.plan.Need^value)&c.plan.NeedMask&mask == 0
	c.plan.NeedMask |= mask
	c.plan.Need |= value
	return agrees
}

// yieldTo leaves to userspace the ports on which a better rule may apply, and reports whether that is enough.
func (c *labelChoice) yieldTo(better []*flowtable.Rule) bool {
	for _, rule := range better {
		if !rule.Match.Overlaps(&c.rule.Match) {
			continue
		}
		port, _, named := rule.Match.Get(flowtable.InPort)
		if !named || c.inPort != 0 {
			return false
		}
		c.notFrom |= 1 << (port.Lo % 32)
	}
	return true
}
