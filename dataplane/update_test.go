package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"pepswitch/dataplane/internal/engine"
	"pepswitch/flowtable"
)

// exactFlow matches testFrame{host: host} in table 200.
func exactFlow(host int) string {
	return fmt.Sprintf("table=200,in_port=1,ip,nw_dst=198.19.0.%d", host+1)
}

// A step is one call on a Txn.
type step func(*Txn) error

func adding(text string) step {
	return func(tx *Txn) error {
		file, err := flowtable.ParseRules("rules", text)
		if err != nil {
			return err
		}
		return file.Install(tx)
	}
}

func deleting(text string) step {
	return func(tx *Txn) error {
		filter, err := flowtable.ParseFilter(text)
		return errors.Join(err, tx.Delete(filter))
	}
}

func deletingGroup(id uint32) step { return func(tx *Txn) error { return tx.DeleteGroup(id) } }
func deletingMeter(id uint32) step { return func(tx *Txn) error { return tx.DeleteMeter(id) } }

// inOneUpdate takes the steps together, as the agent does with messages that arrive together.
func inOneUpdate(s *Switch, steps ...step) error {
	return s.Update(func(tx *Txn) error {
		for _, take := range steps {
			if err := take(tx); err != nil {
				return err
			}
		}
		return nil
	})
}

func TestGroupsAndMetersTakeTheFlowsThatUseThemAtThatPoint(t *testing.T) {
	const group, meter = "group_id=1,type=indirect,bucket=output:2", "meter=1,pktps,band=type=drop,rate=100"
	plain, grouped, metered := exactFlow(0)+",actions=output:2", exactFlow(0)+",actions=group:1", exactFlow(0)+",actions=meter:1,output:2"
	for _, c := range []struct {
		name, before string
		steps        []step
		flows        int
	}{
		{"added before its group goes", "", []step{adding(grouped), deletingGroup(1)}, 0},
		{"added before all groups go", "", []step{adding(grouped), deletingGroup(flowtable.AllGroups)}, 0},
		{"added before its meter goes", "", []step{adding(metered), deletingGroup(1), deletingMeter(1)}, 0},
		{"added before all meters go", "", []step{adding(metered), deletingMeter(flowtable.AllMeters)}, 0},
		{"moved off a group", grouped, []step{adding(plain), deletingGroup(1)}, 1},
		{"modified off a group", grouped, []step{func(tx *Txn) error {
			rule, err := flowtable.ParseRule(plain)
			return errors.Join(err, tx.Modify(flowtable.Filter{Table: flowtable.DFTTable}, rule.Instructions, false))
		}, deletingGroup(1)}, 1},
		{"added after its group returns", "", []step{deletingGroup(1), adding(group), adding(grouped)}, 1},
		{"using neither", plain, []step{deletingGroup(flowtable.AllGroups), deletingMeter(flowtable.AllMeters)}, 1},
	} {
		s := newManualSwitch(t, Config{MaxFlows: 10}, group, meter, c.before)
		if err := inOneUpdate(s.Switch, c.steps...); err != nil {
			t.Fatal(err)
		}
		expect(t, "flows "+c.name, pinnedFlows(s.Switch), c.flows)
	}
}

func TestDeletedFlowsMakeRoomAtOnce(t *testing.T) {
	for _, config := range []Config{{MaxFlows: 1}, {MaxFlows: 10, MaxFlowsPerPort: 1}} {
		s := newManualSwitch(t, config, exactFlow(0)+",actions=output:2")
		if err := inOneUpdate(s.Switch, deleting(exactFlow(0)), adding(exactFlow(0)+",actions=output:3")); err != nil {
			t.Fatal(err)
		}
		expect(t, "a flow deleted and added in one update", s.send(1, testFrame{}.bytes()), one(3, testFrame{}))
		mustDelete(t, s.Switch, "table=200")
		mustInstall(t, s.Switch, exactFlow(1)+",actions=output:4")
		expect(t, "a flow added to the emptied table", s.send(1, testFrame{host: 1}.bytes()), one(4, testFrame{host: 1}))
	}
}

func TestAModifyOfFlowsIgnoresOutPortAndOutGroup(t *testing.T) {
	s := newManualSwitch(t, Config{MaxFlows: 1}, exactFlow(0)+",actions=output:2")
	filter := flowtable.Filter{Table: flowtable.DFTTable, OutPort: 9, HasOutGroup: true}
	toPort3 := flowtable.Instructions{Apply: []flowtable.Action{{Type: flowtable.Output, Arg: 3}}}
	if err := s.Update(func(tx *Txn) error { return tx.Modify(filter, toPort3, false) }); err != nil {
		t.Fatal(err)
	}
	expect(t, "after the modify", s.send(1, testFrame{}.bytes()), one(3, testFrame{}))
}

func TestAChangeOfBucketDoesNotUndoAModify(t *testing.T) {
	s := newManualSwitch(t, Config{MaxFlows: 10}, "group_id=1,type=ff,bucket=watch_port:2,output:2",
		exactFlow(0)+",actions=output:4,group:1", exactFlow(1)+",actions=output:2")
	// The copy for port 4 completes a batch, so it is transmitted before the packet reaches the group.
	s.ports[4].SetSink(func([]byte) { mustInstall(t, s.Switch, exactFlow(0)+",actions=output:3") })
	s.send(1, append(slices.Repeat([][]byte{testFrame{host: 1}.bytes()}, engine.BatchSize-1), testFrame{}.bytes())...)
	s.Barrier()
	expect(t, "after the barrier", s.send(1, testFrame{}.bytes()), one(3, testFrame{}))
}
