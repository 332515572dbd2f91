// Package rulefile loads files of rules, groups and meters into a switch, all or nothing.
package rulefile

import (
	"errors"
	"hash/maphash"
	"slices"
	"strings"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/textfile"
)

// PortNames returns the names by which rules may call the ports that a switch has now.
func PortNames(sw *dataplane.Switch) flowtable.PortNames {
	names := flowtable.PortNames{}
	for _, port := range sw.Ports() {
		names[port.Name] = port.Number
	}
	return names
}

// Read reads and checks a file.
func Read(path string, ports flowtable.PortNames) (*flowtable.RuleFile, error) {
	text, err := textfile.Read(path, flowtable.MaxFileBytes)
	if err != nil {
		return nil, err
	}
	if strings.TrimSpace(text) == "" {
		textfile.Line(1).Warnf(path, "the file is empty, and gives no rule")
	}
	return ports.ParseRules(path, text)
}

// Contents remembers which rules, groups and meters a file held, in far less memory than the file.
type Contents map[identity]bool

// An identity is a hash of what tells a rule, group or meter from the others. At 64 bits, and with a seed that
// nobody knows, a million rules hold a chance collision once in thirty million loads.
type identity uint64

var seed = maphash.MakeSeed()

func ruleIdentity(rule *flowtable.Rule) identity {
	// A mask that is full or empty does not make another rule, so go by the bits that count.
	var hash maphash.Hash
	hash.SetSeed(seed)
	maphash.WriteComparable(&hash, [2]uint16{uint16(rule.Table), rule.Priority})
	for field := range rule.Match.Fields() {
		if value, mask, _ := rule.Match.Get(field); mask != (flowtable.Value{}) {
			maphash.WriteComparable(&hash, [5]uint64{uint64(field), value.Hi, value.Lo, mask.Hi, mask.Lo})
		}
	}
	return identity(hash.Sum64())
}

func groupIdentity(id uint32) identity { return identity(id) }
func meterIdentity(id uint32) identity { return 1<<32 | identity(id) }

func contentsOf(file *flowtable.RuleFile) Contents {
	contents := make(Contents, len(file.Rules))
	for i := range file.Rules {
		contents[ruleIdentity(&file.Rules[i])] = true
	}
	for i := range file.Groups {
		contents[groupIdentity(file.Groups[i].ID)] = true
	}
	for i := range file.Meters {
		contents[meterIdentity(file.Meters[i].ID)] = true
	}
	return contents
}

// Add installs a file beside what the switch has, in place of whatever has the same match and priority, or id.
func Add(sw *dataplane.Switch, file *flowtable.RuleFile) error {
	return sw.Update(func(txn *dataplane.Txn) error { return file.Install(overwriter{txn}) })
}

// Replace makes a file the switch's only rules, groups and meters. Rules that stay keep their counters, and pinned
// flows stay unless their group or meter goes.
func Replace(sw *dataplane.Switch, file *flowtable.RuleFile) error {
	kept := contentsOf(file)
	return swap(sw, file, func(id identity) bool { return !kept[id] })
}

// Reload is Replace for what an earlier file held: it spares what controllers and operators have added since.
func Reload(sw *dataplane.Switch, file *flowtable.RuleFile, earlier Contents) (Contents, error) {
	kept := contentsOf(file)
	if err := swap(sw, file, func(id identity) bool { return earlier[id] && !kept[id] }); err != nil {
		return earlier, err
	}
	return kept, nil
}

func swap(sw *dataplane.Switch, file *flowtable.RuleFile, goes func(identity) bool) error {
	return sw.Update(func(txn *dataplane.Txn) error {
		before := sw.Rules()
		for rule := range before.Rules(flowtable.Filter{Table: flowtable.AllTables}) {
			if !goes(ruleIdentity(rule)) {
				continue
			}
			err := txn.DeleteRules(flowtable.Filter{Table: rule.Table, Match: rule.Match, Priority: rule.Priority, Strict: true})
			if err != nil {
				return err
			}
		}
		for meter := range before.Meters() {
			if goes(meterIdentity(meter.ID)) {
				if err := txn.DeleteMeter(meter.ID); err != nil {
					return err
				}
			}
		}
		if err := file.Install(overwriter{txn}); err != nil {
			return err
		}
		// Groups go last, since one that stays may have led to them until just now.
		var groups []uint32
		for group := range before.Groups() {
			if goes(groupIdentity(group.ID)) {
				groups = append(groups, group.ID)
			}
		}
		if err := deleteGroups(txn, groups); err != nil || len(groups) == 0 {
			return err
		}
		// Deleting a group takes its rules with it, without a word. Installing them again names the line.
		return file.Install(overwriter{txn})
	})
}

// deleteGroups takes a chain apart from its head, since a group cannot go while another leads to it.
func deleteGroups(txn *dataplane.Txn, ids []uint32) error {
	for len(ids) > 0 {
		var refusal error
		waiting := len(ids)
		ids = slices.DeleteFunc(ids, func(id uint32) bool {
			err := txn.DeleteGroup(id)
			if err != nil {
				refusal = err
			}
			return err == nil
		})
		if len(ids) == waiting {
			return refusal
		}
	}
	return nil
}

// overwriter modifies a group or meter that exists, which keeps the flows that are pinned to it.
type overwriter struct{ *dataplane.Txn }

func (o overwriter) AddGroup(group flowtable.Group) error {
	err := o.Txn.AddGroup(group)
	if refused(err, flowtable.GroupExists) {
		return o.ModifyGroup(group)
	}
	return err
}

func (o overwriter) AddMeter(meter flowtable.Meter) error {
	err := o.Txn.AddMeter(meter)
	if refused(err, flowtable.MeterExists) {
		return o.ModifyMeter(meter)
	}
	return err
}

func refused(err error, cause flowtable.Cause) bool {
	refusal, ok := errors.AsType[*flowtable.Error](err)
	return ok && refusal.Cause == cause
}
