package dataplane

import (
	"testing"

	"pepswitch/flowtable"
)

func TestADeletedRuleWithAMaskedLabelLeavesTheFastPath(t *testing.T) {
	f := newFastSwitch(t, Config{MaxFlows: 10})
	frame := testFrame{}.labelled(16)
	mustInstall(t, f.Switch, "priority=1,mpls,mpls_label=16/0xffff0,actions=output:2", "cookie=1,priority=2,mpls,mpls_label=16,actions=output:3")
	mustDelete(t, f.Switch, "cookie=1/-1")
	expect(t, "by the masked rule", f.sendOne(1, frame.bytes()), one(2, frame))
	mustDelete(t, f.Switch, "")
	f.Barrier()
	expect(t, "without any rule", f.sendOne(1, frame.bytes()), outputs{})
}

func TestLabelsReturnToTheFastPathAfterALargeChange(t *testing.T) {
	const labels = 20_000 // the old and the new rules together are more than the program has room for
	f := newFastSwitch(t, Config{MaxFlows: 10})
	for _, port := range []uint32{2, 3} {
		err := f.Update(func(tx *Txn) error {
			for label := range uint64(labels) {
				rule := flowtable.Rule{Instructions: flowtable.Instructions{Apply: []flowtable.Action{{Type: flowtable.Output, Arg: port}}}}
				_ = rule.Match.Set(flowtable.EthType, flowtable.Value{Lo: 0x8847})
				_ = rule.Match.Set(flowtable.MPLSLabel, flowtable.Value{Lo: label})
				if err := tx.Add(rule); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	mustDelete(t, f.Switch, "mpls,mpls_label=19998")
	mustInstall(t, f.Switch, "priority=0,mpls,mpls_label=19997,actions=output:4")
	f.wait(tick)
	for label, want := range map[uint32]int{0: 3, 19_997: 4, 19_998: 0, 19_999: 3} {
		_, egress, ticket := f.runProgram(1, testFrame{}.labelled(label).bytes())
		if int(egress) != want {
			t.Errorf("XDP sent label %d to port %d, not %d", label, egress, want)
		}
		if egress == 0 {
			f.fastPorts[1].Processed(0, ticket)
		}
	}
}
