package dataplane

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestAChainOfDeadSelectGroupsDoesNotStopAWorker(t *testing.T) {
	testenv.Capped(t, 500, 5*time.Second, func() {
		s := newManualSwitch(t, Config{MaxFlows: 10}, "group_id=1,type=select,bucket=output:9")
		last := 1
		for last < flowtable.MaxGroupDepth &&
			install(s.Switch, fmt.Sprintf("group_id=%d,type=select", last+1)+strings.Repeat(fmt.Sprint(",bucket=group:", last), 32)) == nil {
			last++
		}
		if last < 3 {
			t.Errorf("group %d was refused", last+1)
		}
		mustInstall(t, s.Switch, fmt.Sprint("actions=group:", last))
		s.send(1, testFrame{}.bytes())
		expect(t, "drops", nonZero(s.Drops()), map[string]uint64{"no_live_bucket": 1})
	})
}
