package dataplane

import (
	"testing"

	"pepswitch/flowtable"
)

func TestAFlowHasTheCookieOfTheRuleThatWroteInsertFlow(t *testing.T) {
	s := newManualSwitch(t, Config{MaxFlows: 10},
		"cookie=7,ip,actions=write_actions(insert_flow),goto_table:1", "table=1,cookie=8,actions=write_actions(output:2)")
	expect(t, "the first packet", s.send(1, testFrame{}.bytes()), one(2, testFrame{}))
	expect(t, "entries", pinnedFlows(s.Switch), 1)
	for flow := range s.Flows(flowtable.Filter{}) {
		expect(t, "cookie", int(flow.Rule.Cookie), 7)
	}
}
