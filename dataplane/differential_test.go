package dataplane

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"pepswitch/dataplane/internal/reply"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// change is one transaction. With wipe it first deletes everything.
type change struct {
	wipe   bool
	delete *flowtable.Filter
	groups []flowtable.Group
	rules  []flowtable.Rule
}

func (d dice) change(afresh, spreads bool) (c change) {
	if afresh {
		c.wipe, c.rules = true, d.ruleSet()
		for id := 1; id <= diceGroups; id++ {
			c.groups = append(c.groups, d.group(id, spreads))
		}
		return c
	}
	if d.IntN(2) == 0 {
		filter, _ := flowtable.ParseFilter(pick(d, "ip", "mpls", "udp6", "table=1", "table=200", "cookie=1/-1", "in_port=1"))
		c.delete = &filter
	}
	c.groups = []flowtable.Group{d.group(1+d.IntN(diceGroups), spreads)}
	for range 1 + d.IntN(4) {
		c.rules = append(c.rules, d.rule())
	}
	return c
}

func (c change) applyTo(t *testing.T, s *Switch) {
	testenv.Check(t, s.Update(func(tx *Txn) (err error) {
		putGroup := tx.ModifyGroup
		if c.wipe {
			err, putGroup = errors.Join(tx.Delete(flowtable.Filter{Table: flowtable.AllTables}), tx.DeleteGroup(flowtable.AllGroups)), tx.AddGroup
		} else if c.delete != nil {
			err = tx.Delete(*c.delete)
		}
		for _, g := range c.groups {
			err = errors.Join(err, putGroup(g))
		}
		for _, r := range c.rules {
			err = errors.Join(err, tx.Add(r))
		}
		return err
	}))
	s.Barrier()
}

func (c change) applyToModel(m *model) {
	if c.wipe {
		m.delete(flowtable.Filter{Table: flowtable.AllTables})
	} else if c.delete != nil {
		m.delete(*c.delete)
	}
	for _, g := range c.groups {
		m.groups[g.ID] = g
	}
	for _, r := range c.rules {
		m.add(r)
	}
}

func sameOutputs(a, b outputs) bool {
	for port := range uint32(testPorts + 1) {
		if !slices.EqualFunc(a[port], b[port], slices.Equal) {
			return false
		}
	}
	return true
}

// rounds is how many seeds a test draws: fewer in a short run, as under emulation.
func rounds(full uint64) uint64 {
	if testing.Short() {
		return full / 10
	}
	return full
}

func TestBothExecutorsAgreeWithANaiveModel(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 10}, func(t *testing.T, s executor) {
		s.ports[1].SetUnfinishedChecksums(true)
		s.replyLimits.errors[reply.TooBig].paidUntil.Store(math.MaxInt64) // the model sends no error through its tables
		m := newModel()
		for seed := range rounds(400) {
			d := newDice(seed)
			c := d.change(seed%3 == 0, true)
			c.applyTo(t, s.Switch)
			c.applyToModel(m)
			m.down[3] = seed%4 == 3
			s.setLink(3, !m.down[3])
			for range 60 {
				port, frame := pick[uint32](d, 1, 1, 2), d.frame(seed, true)
				if want, got := m.send(port, frame), s.sendOne(port, frame); !m.tooBig && !sameOutputs(want, got) {
					t.Fatalf("seed %d: %x on port %d\nmodel:  %x\nswitch: %x\n%s", seed, frame, port, want, got, describeRules(s.Rules()))
				}
			}
			for r := range s.Rules().Rules(flowtable.Filter{Table: flowtable.AllTables}) {
				if got, want := [2]uint64{r.Stats().Packets, r.Stats().Bytes}, m.counts[placeOf(r)]; got != want {
					t.Fatalf("seed %d: %v counted %v, and the model %v", seed, r, got, want)
				}
			}
			s.wait(time.Duration(seed%2) * tick)
		}
	})
}

func TestBothExecutorsPinAndCountAlike(t *testing.T) {
	config := Config{MaxFlows: 300, MaxFlowsPerPort: 200, IdleTimeout: 3 * time.Second}
	fast, plain := newFastSwitch(t, config), newManualSwitch(t, config)
	for _, m := range []*manualSwitch{fast.manualSwitch, plain} {
		m.ports[1].SetUnfinishedChecksums(true)
		m.wait(tick)
	}
	const frames = 100
	for seed := range rounds(400) {
		d := newDice(seed)
		c := d.change(seed%5 == 0, true)
		c.rules = d.withPins(c.rules)
		if b := c.groups[0].Buckets; len(b) > 0 && d.IntN(4) == 0 {
			b[0].Actions = append(b[0].Actions, d.insertFlow())
		}
		c.applyTo(t, fast.Switch)
		c.applyTo(t, plain.Switch)
		for n := range frames {
			if n%50 == 0 {
				port, up := pick[uint32](d, 3, 4), d.IntN(3) > 0
				fast.setLink(port, up)
				plain.setLink(port, up)
			}
			port, frame := pick[uint32](d, 1, 1, 1, 2), d.frame(seed/5, n%3 == 0)
			if want, got := plain.send(port, frame), fast.sendOne(port, frame); !sameOutputs(want, got) {
				t.Fatalf("seed %d: %x on port %d\nuserspace: %x\nkernel:    %x\n%s", seed, frame, port, want, got, describeRules(plain.Rules()))
			}
		}
		if diff := cmp.Diff(plain.ledger(), fast.ledger()); diff != "" {
			t.Fatalf("seed %d: counters differ (-userspace +kernel):\n%s\n%s", seed, diff, describeRules(plain.Rules()))
		}
		pause := time.Duration(pick(d, 1, 1, 1, 4, 12)) * tick
		plain.wait(pause)
		fast.wait(pause)
	}
	kernel, all := fast.fast.Counts(), rounds(400)*frames
	t.Logf("of %d frames the kernel took %d, of which %d by the DFT; it pinned %v, and left %v", all, fast.inKernel(), kernel.FlowHits, kernel.Pins, nonZero(fast.Exceptions()))
	if fast.inKernel() < all/3 || kernel.FlowHits < all/50 || kernel.Pins[0] < all/50 {
		t.Error("too few frames stayed in the kernel for the comparison to mean much")
	}
}

func TestInsertFlowChangesNoPacketsFate(t *testing.T) {
	onBothExecutors(t, Config{MaxFlows: 1000}, func(t *testing.T, s executor) {
		plain := newManualSwitch(t, Config{MaxFlows: 1})
		const frames = 150
		for seed := range rounds(300) {
			d := newDice(seed)
			c := d.change(true, false)
			c.applyTo(t, plain.Switch)
			c.rules = d.withPins(c.rules)
			c.applyTo(t, s.Switch)
			for range frames {
				frame := d.frame(seed, false)
				if want, got := plain.send(2, frame), s.sendOne(2, frame); !sameOutputs(want, got) {
					t.Fatalf("seed %d: %x\nwithout: %x\nwith:    %x\n%s", seed, frame, want, got, describeRules(s.Rules()))
				}
			}
		}
		if hits := s.Tables()[flowtable.NumTables].Matches; hits < rounds(300)*frames/10 {
			t.Errorf("only %d packets met an entry", hits)
		}
	})
}
