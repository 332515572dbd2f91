package dataplane

import "testing"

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
