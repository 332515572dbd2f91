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

func TestOnePacketIsCopiedOnlySoOften(t *testing.T) {
	const buckets, copies = 1024, maxCopies
	s := newManualSwitch(t, Config{MaxFlows: 10}, "group_id=1,type=all"+strings.Repeat(",bucket=output:2", buckets))
	sent := 0
	s.ports[2].SetSink(func([]byte) { sent++ })
	within := "actions=" + strings.Repeat("group:1,", copies/buckets)
	mustInstall(t, s.Switch, within+"output:2")
	s.send(1, testFrame{}.bytes(), testFrame{}.bytes())
	expect(t, "frames at the limit", sent, 2*(copies+1))
	expect(t, "drops at the limit", nonZero(s.Drops()), map[string]uint64{})

	sent = 0
	mustInstall(t, s.Switch, within+"output:2,output:2")
	s.send(1, testFrame{}.bytes())
	expect(t, "frames past the limit", sent, copies+1)
	expect(t, "drops past the limit", nonZero(s.Drops()), map[string]uint64{"too_many_actions": 1})
}
