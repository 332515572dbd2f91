package flowtable

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Limits of a rule file, beside those of the tables.
const (
	MaxFileBytes   = 256 << 20
	MaxFileActions = 10_000_000 // in all its rules and groups
)

// RuleFile is the content of a file of rules, groups and meters.
type RuleFile struct {
	Meters []Meter
	Groups []Group // each after the groups that it names
	Rules  []Rule

	name                   string
	ports                  PortNames
	meterLines, groupLines map[uint32]int // by id
	ruleLines              []int
	actions                int
	afterMeter             bool // the last line read belongs to a meter
}

// Installer takes the content of a RuleFile. A *Txn is one.
type Installer interface {
	AddMeter(Meter) error
	AddGroup(Group) error
	Add(Rule) error
}

// ParseRules reads a file that has one rule, group or meter on each line, in any order.
// What ovs-ofctl prints for dump-flows, dump-groups and dump-meters is such a file.
// An error has the form NAME:LINE: cause.
func ParseRules(name, text string) (*RuleFile, error) { return PortNames(nil).ParseRules(name, text) }

// ParseRules is the function of that name, for text that may call these ports by name.
func (names PortNames) ParseRules(name, text string) (*RuleFile, error) {
	if len(text) > MaxFileBytes {
		return nil, fmt.Errorf("%s: the file is larger than the limit of %d bytes", name, MaxFileBytes)
	}
	text = strings.TrimPrefix(text, "\ufeff")
	f := &RuleFile{name: name, ports: names, meterLines: map[uint32]int{}, groupLines: map[uint32]int{}}

	// Counting first refuses too long a file before its rules take memory.
	var counts [numLineKinds]int
	err := f.eachLine(text, func(kind lineKind, _ *scanner, _ int) error {
		counts[kind]++
		if limit := lineLimits[kind]; limit.count != 0 && counts[kind] > limit.count {
			return fmt.Errorf("the file has more than the limit of %d %s", limit.count, limit.noun)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	f.Rules, f.ruleLines = make([]Rule, 0, counts[ruleLine]), make([]int, 0, counts[ruleLine])
	if err := f.eachLine(text, f.read); err != nil {
		return nil, err
	}
	return f, f.orderGroups()
}

// Install adds the meters, the groups and then the rules, until the first error, to which it adds NAME:LINE.
func (f *RuleFile) Install(to Installer) error {
	for _, m := range f.Meters {
		if err := to.AddMeter(m); err != nil {
			return f.errorAt(f.meterLines[m.ID], err)
		}
	}
	for _, g := range f.Groups {
		if err := to.AddGroup(g); err != nil {
			return f.errorAt(f.groupLines[g.ID], err)
		}
	}
	for i := range f.Rules {
		if err := to.Add(f.Rules[i]); err != nil {
			if i >= len(f.ruleLines) { // the caller has added it
				return err
			}
			return f.errorAt(f.ruleLines[i], err)
		}
	}
	return nil
}

func (f *RuleFile) errorAt(line int, err error) error {
	return fmt.Errorf("%s:%d: %w", f.name, line, err)
}

type lineKind uint8

const (
	emptyLine lineKind = iota
	ruleLine
	groupLine
	meterLine
	bandLine // dump-meters gives each band a line of its own
	numLineKinds
)

var lineLimits = [numLineKinds]struct {
	count int
	noun  string
}{ruleLine: {MaxRules, "rules"}, groupLine: {MaxGroups, "groups"}, meterLine: {MaxMeters, "meters"}}

// eachLine calls visit for each line that says something.
func (f *RuleFile) eachLine(text string, visit func(kind lineKind, s *scanner, line int) error) error {
	var s scanner
	line := 0
	for content := range strings.SplitSeq(text, "\n") {
		line++
		if content == "" {
			continue
		}
		s = *f.ports.scan(content)
		kind, err := s.classify()
		if err == nil && kind != emptyLine {
			err = visit(kind, &s, line)
		}
		if err != nil {
			return f.errorAt(line, explainPaste(content, err))
		}
	}
	return nil
}

// classify tells a line's kind by its first term, after passing the words with
// which a line of ovs-ofctl's add-flows or bundle file may begin.
func (s *scanner) classify() (lineKind, error) {
	for {
		ahead := *s
		t, ok := ahead.next()
		if !ok {
			return emptyLine, ahead.err
		}
		switch t.key {
		case "flow", "group", "add":
			if t.value != "" {
				return ruleLine, nil
			}
			*s = ahead
			continue
		case "modify", "modify_strict", "delete", "delete_strict":
			return emptyLine, fmt.Errorf("a rule file only adds, so it cannot say %s", t.key)
		case "nxst_flow", "ofpst_flow", "nxst_group_desc", "ofpst_group_desc", "ofpst_meter_config":
			return emptyLine, nil
		case "group_id", "selection_method":
			return groupLine, nil
		case "type":
			if _, isBand := bandTypes[t.value]; isBand {
				return bandLine, nil
			}
			return groupLine, nil
		}
		if t.key == "meter" || slices.Contains(meterFlagNames, t.key) {
			return meterLine, nil
		}
		return ruleLine, nil
	}
}

func (f *RuleFile) read(kind lineKind, s *scanner, line int) error {
	afterMeter := f.afterMeter
	f.afterMeter = kind == meterLine || kind == bandLine
	switch kind {
	case bandLine:
		if !afterMeter {
			return errors.New("a band must follow its meter")
		}
		return f.Meters[len(f.Meters)-1].read(s)
	case meterLine:
		var m Meter
		if err := m.read(s); err != nil {
			return err
		}
		f.Meters = append(f.Meters, m)
		return define(f.meterLines, "meter", m.ID, line)
	case groupLine:
		g, err := readGroup(s)
		if err != nil {
			return err
		}
		f.Groups = append(f.Groups, g)
		for i := range g.Buckets {
			f.actions += max(len(g.Buckets[i].Actions), 1)
		}
		return errors.Join(define(f.groupLines, "group", g.ID, line), f.checkActions())
	default:
		r, err := readRule(s)
		if err != nil {
			return err
		}
		f.Rules, f.ruleLines = append(f.Rules, r), append(f.ruleLines, line)
		f.actions += len(r.Instructions.Apply) + len(r.Instructions.Write)
		return f.checkActions()
	}
}

func (f *RuleFile) checkActions() error {
	if f.actions > MaxFileActions {
		return fmt.Errorf("the file has more than the limit of %d actions", MaxFileActions)
	}
	return nil
}

func define(lines map[uint32]int, noun string, id uint32, line int) error {
	if first, ok := lines[id]; ok {
		return fmt.Errorf("%s %d is already defined on line %d", noun, id, first)
	}
	lines[id] = line
	return nil
}

// orderGroups puts each group after those that it names, and otherwise keeps the file's order.
func (f *RuleFile) orderGroups() error {
	waiting, open := make(map[uint32]*Group, len(f.Groups)), map[uint32]bool{}
	for i := range f.Groups {
		waiting[f.Groups[i].ID] = &f.Groups[i]
	}
	var ordered []Group
	var place func(id uint32) error
	place = func(id uint32) error {
		g := waiting[id]
		if g == nil {
			return nil
		}
		if open[id] {
			return f.errorAt(f.groupLines[id], refuse(GroupLoop, "group %d leads back to itself", id))
		}
		open[id] = true
		for named := range g.links() {
			if err := place(named); err != nil {
				return err
			}
		}
		delete(waiting, id)
		ordered = append(ordered, *g)
		return nil
	}
	for i := range f.Groups {
		if err := place(f.Groups[i].ID); err != nil {
			return err
		}
	}
	f.Groups = ordered
	return nil
}
