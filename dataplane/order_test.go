package dataplane

import (
	"testing"
	"time"
)

func TestNothingIsShedLongAfterAnOverload(t *testing.T) {
	f := newFastSwitch(t, Config{MaxFlows: 10})
	mustInstall(t, f.Switch, "ip,actions=insert_flow,output:2")
	for round := range uint16(5) { // shedding is brief, so one round on a busy machine could miss it
		frame := testFrame{srcPort: round}.bytes()
		var ticket uint64
		for n := range 3 * testBacklog { // the ring takes the first of these, and the kernel drops the rest
			if _, _, issued := f.runProgram(1, frame); n < testBacklog {
				ticket = issued
			}
		}
		f.send(1, frame)
		f.fastPorts[1].Processed(0, ticket)
		time.Sleep(20 * time.Millisecond)

		for queued := range testBacklog {
			if _, _, ticket = f.runProgram(1, frame); ticket == 0 {
				t.Fatalf("a packet was shed with %d of %d in the ring", queued, testBacklog)
			}
		}
		f.fastPorts[1].Processed(0, ticket)
	}
}
