package control

import (
	"cmp"
	"hash/maphash"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
)

type tally struct{ packets, bytes uint64 }

// since takes a counter that has fallen to have started again.
func (t tally) since(earlier tally) tally {
	if t.packets < earlier.packets || t.bytes < earlier.bytes {
		return t
	}
	return tally{t.packets - earlier.packets, t.bytes - earlier.bytes}
}

func (t *tally) add(more tally) { t.packets, t.bytes = t.packets+more.packets, t.bytes+more.bytes }

func (t tally) per(seconds float64) Rate {
	return Rate{float64(t.packets) / seconds, 8 * float64(t.bytes) / seconds}
}

type labelTally struct {
	label        uint32
	matched, set tally
}

type flowTally struct {
	match, actions string
	tally
}

// A trafficCounter finds what each label and flow has carried between two calls of count. The packet path keeps no
// counter by label, so it adds up those of the rules, buckets and flows that match or set one.
type trafficCounter struct {
	sw   *dataplane.Switch
	rows int
	seed maphash.Seed
	// The counters of each rule, bucket and flow, by a hash of what it is: at the last count, and at this one.
	earlier, present map[uint64]tally

	labels  map[uint32]*labelTally
	largest []flowTally
}

func newTrafficCounter(sw *dataplane.Switch, rows int) *trafficCounter {
	return &trafficCounter{sw: sw, rows: rows, seed: maphash.MakeSeed(), earlier: map[uint64]tally{}, present: map[uint64]tally{}}
}

func (c *trafficCounter) count() ([]labelTally, []flowTally) {
	c.earlier, c.present = c.present, c.earlier
	clear(c.present)
	c.labels, c.largest = map[uint32]*labelTally{}, nil

	rules := c.sw.Rules()
	for rule := range rules.Rules(flowtable.Filter{Table: flowtable.AllTables}) {
		carried, _ := c.carried(c.identify(rule, rule.Stats()), rule.Stats())
		if label, mask, ok := rule.Match.Get(flowtable.MPLSLabel); ok && mask == flowtable.MPLSLabel.FullMask() && carried.packets > 0 {
			c.label(label).matched.add(carried)
		}
		c.countSet(rule.Instructions.Apply, carried)
		c.countSet(rule.Instructions.Write, carried)
	}
	for group := range rules.Groups() {
		for i := range group.Buckets {
			bucket := &group.Buckets[i]
			carried, _ := c.carried(uint64(bucket.Serial()), bucket.Stats())
			c.countSet(bucket.Actions, carried)
		}
	}
	for flow := range c.sw.Flows(flowtable.Filter{Table: flowtable.DFTTable}) {
		c.countFlow(flow)
	}

	var labels []labelTally
	for _, label := range c.labels {
		labels = append(labels, *label)
	}
	return labels, c.largest
}

func (c *trafficCounter) identify(rule *flowtable.Rule, stats flowtable.Stats) uint64 {
	return maphash.Comparable(c.seed, rule.Match) ^ maphash.Comparable(c.seed, [3]int64{int64(rule.Table), int64(rule.Priority), int64(stats.Created)})
}

func (c *trafficCounter) carried(id uint64, stats flowtable.Stats) (carried tally, isNew bool) {
	now := tally{stats.Packets, stats.Bytes}
	if now.packets > 0 {
		c.present[id] = now
	}
	earlier, known := c.earlier[id]
	return now.since(earlier), !known
}

func (c *trafficCounter) countFlow(flow *flowtable.Flow) {
	carried, isNew := c.carried(c.identify(&flow.Rule, flow.Stats), flow.Stats)
	if carried.packets == 0 {
		return
	}
	at, _ := slices.BinarySearchFunc(c.largest, carried.bytes, func(f flowTally, bytes uint64) int {
		return cmp.Or(cmp.Compare(bytes, f.bytes), -1) // After its equals, so that equal flows cost no text.
	})
	if at < c.rows {
		c.largest = slices.Insert(c.largest[:min(len(c.largest), c.rows-1)], at,
			flowTally{flow.Rule.Match.String(), flow.Rule.Instructions.String(), carried})
	}
	if isNew { // Its first packet has been counted on the rule that pinned it.
		carried = carried.since(tally{1, carried.bytes / carried.packets})
	}
	c.countSet(flow.Rule.Instructions.Apply, carried)
}

func (c *trafficCounter) countSet(actions []flowtable.Action, carried tally) {
	for _, action := range actions {
		if action.Type == flowtable.SetField && action.Field == flowtable.MPLSLabel && carried.packets > 0 {
			c.label(action.Value).set.add(carried)
		}
	}
}

func (c *trafficCounter) label(value flowtable.Value) *labelTally {
	label := uint32(value.Lo)
	if c.labels[label] == nil {
		c.labels[label] = &labelTally{label: label}
	}
	return c.labels[label]
}
