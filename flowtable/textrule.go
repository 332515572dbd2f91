package flowtable

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// DefaultPriority is the priority of a rule whose text gives none.
const DefaultPriority = 0x8000

// ruleFlagNames has the name of each bit of RuleFlags.
var ruleFlagNames = []string{"send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"}

// reportedKeys has what ovs-ofctl dump-flows prints about a rule's past, which says nothing of the rule.
var reportedKeys = []string{"duration", "n_packets", "n_bytes", "idle_age", "hard_age"}

// ParseRule reads and validates one rule in the syntax of ovs-ofctl add-flow, such as
//
//	ip,nw_dst=198.19.0.0/16,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2
//
// Letter case does not matter, and # begins a comment. docs/rules.md has the whole syntax.
func ParseRule(text string) (Rule, error) { return readRule(newScanner(text)) }

func readRule(s *scanner) (Rule, error) {
	r := Rule{Priority: DefaultPriority}
	match := matchReader{ports: s.ports}
	var settings settingSet
	for {
		t, ok := s.next()
		if !ok {
			return Rule{}, cmp.Or(s.err, errors.New("the rule has no actions=; write actions=drop to discard packets"))
		}
		if t.key == "actions" || t.key == "action" {
			break
		}
		isSetting, err := r.readSetting(t)
		if isSetting {
			err = cmp.Or(err, settings.add(t))
		} else {
			err = match.add(t)
		}
		if err != nil {
			return Rule{}, err
		}
	}
	var err error
	if r.Match, err = match.finish(); err != nil {
		return Rule{}, err
	}
	if r.Instructions, err = readInstructions(s, r.Match.layers()); err != nil {
		return Rule{}, err
	}
	return r, r.Validate()
}

// settingSet refuses a setting that is given twice.
type settingSet []string

func (s *settingSet) add(t term) error {
	if slices.Contains(*s, t.key) {
		return fmt.Errorf("%s is given twice", t.key)
	}
	*s = append(*s, t.key)
	return nil
}

// readSetting takes t if it is about the rule and not its match.
func (r *Rule) readSetting(t term) (bool, error) {
	switch t.key {
	case "table":
		return true, readNumber(t, &r.Table)
	case "priority":
		return true, readNumber(t, &r.Priority)
	case "cookie":
		return true, readNumber(t, &r.Cookie)
	case "idle_timeout":
		return true, readNumber(t, &r.IdleTimeout)
	case "hard_timeout":
		return true, readNumber(t, &r.HardTimeout)
	}
	if bit := slices.Index(ruleFlagNames, t.key); bit >= 0 {
		r.Flags |= 1 << bit
		return true, t.noValue()
	}
	return slices.Contains(reportedKeys, t.key), nil
}

// ParseFilter reads a filter in the syntax of ovs-ofctl del-flows: a match, and any of table,
// cookie=VALUE[/MASK], out_port and out_group. Without a table it selects from AllTables.
// A priority makes the filter Strict; without one, Priority is DefaultPriority.
func ParseFilter(text string) (Filter, error) { return PortNames(nil).ParseFilter(text) }

// ParseFilter is the function of that name, for text that may call these ports by name.
func (names PortNames) ParseFilter(text string) (Filter, error) {
	f := Filter{Table: AllTables, Priority: DefaultPriority}
	match := matchReader{ports: names}
	var settings settingSet
	err := newScanner(text).each(func(t term) error {
		isSetting, err := f.readSetting(t, names)
		if !isSetting {
			return match.add(t)
		}
		return cmp.Or(err, settings.add(t))
	})
	if err != nil {
		return Filter{}, err
	}
	f.Match, err = match.finish()
	return f, err
}

func (f *Filter) readSetting(t term, ports PortNames) (isSetting bool, err error) {
	switch t.key {
	case "table":
		if err = readNumber(t, &f.Table); err == nil && f.Table != AllTables {
			err = (&Rule{Table: f.Table}).Validate()
		}
	case "priority":
		f.Strict = true
		err = readNumber(t, &f.Priority)
	case "cookie":
		err = readMasked(t, &f.Cookie, &f.CookieMask)
	case "out_port":
		if f.OutPort, err = ports.parse(t.value); err == nil && f.OutPort == 0 { // which Filter takes for any port
			err = errors.New("ports are numbered from 1")
		}
		err = t.blame(err)
	case "out_group":
		f.HasOutGroup = true
		err = readNumber(t, &f.OutGroup)
	case "actions", "action":
		err = errors.New("a filter has no actions; out_port and out_group select by them")
	default:
		return false, nil
	}
	return true, err
}

// String returns the rule as ParseRule reads it, without the settings that have their default.
func (r *Rule) String() string {
	var l termList
	if r.Cookie != 0 {
		l.addf("cookie=%#x", r.Cookie)
	}
	if r.Table != 0 {
		l.addf("table=%d", r.Table)
	}
	if r.IdleTimeout != 0 {
		l.addf("idle_timeout=%d", r.IdleTimeout)
	}
	if r.HardTimeout != 0 {
		l.addf("hard_timeout=%d", r.HardTimeout)
	}
	for bit, name := range ruleFlagNames {
		if r.Flags>>bit&1 != 0 {
			l.add(name)
		}
	}
	if r.Priority != DefaultPriority {
		l.addf("priority=%d", r.Priority)
	}
	r.Match.format(&l)
	l.add("actions=" + r.Instructions.String())
	return string(l)
}
