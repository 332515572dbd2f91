package dataplane

import (
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestEveryCallMayRaceWithClose(t *testing.T) {
	for range 10 {
		s, err := New(Config{MaxFlows: 2, DisableFastPath: true})
		if err != nil {
			t.Fatal(err)
		}
		s.Observe(Observer{
			AllFlows: true, Removed: func(*Removed) { s.Rules() },
			PacketIn: func(*PacketIn) PacketInResult { s.Tables(); return Delivered },
		})
		frame, toTable := testFrame{}.bytes(), []flowtable.Action{{Type: flowtable.Output, Arg: flowtable.PortTable}}
		var (
			callers sync.WaitGroup
			calls   [4]atomic.Int32
		)
		for i, call := range [len(calls)]func() error{
			func() error {
				return inOneUpdate(s, deleting(""), adding("send_flow_rem,ip,actions=insert_flow,controller"))
			},
			func() error { defer s.Barrier(); return s.PacketOut(1, toTable, frame) },
			func() error { _, err := s.Trace(1, frame); return err },
			func() error {
				for range s.Flows(flowtable.Filter{}) {
					s.Drops()
				}
				return s.Update(func(*Txn) error { return nil })
			},
		} {
			callers.Go(func() {
				var err error
				for ; err == nil; calls[i].Add(1) {
					err = call()
				}
				if !errors.Is(err, ErrClosed) {
					t.Errorf("call %d: %v", i, err)
				}
			})
		}
		testenv.Eventually(t, "each caller is under way", func() bool {
			return min(calls[0].Load(), calls[1].Load(), calls[2].Load(), calls[3].Load()) > 0
		})
		if err := s.Close(); err != nil {
			t.Error(err)
		}
		callers.Wait()
	}
}
