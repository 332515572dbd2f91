package ipfix

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"pepswitch/internal/testenv"
)

func TestLedgerExportsEachPacketOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var l ledger
		var now time.Duration
		var sent, exported uint64
		var ends, copies []record // the exporter's queue, and what a scan has read ahead
		table := map[uint16]*record{}
		port := rapid.Uint16Range(1, 3)

		takeEnd := func(*rapid.T) {
			if len(ends) > 0 {
				if r := ends[0]; l.end(&r) {
					exported += r.packets
				}
				ends = ends[1:]
			}
		}
		remove := func(port uint16) {
			if r := table[port]; r != nil {
				ends = append(ends, *r)
				delete(table, port)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"packet": func(t *rapid.T) {
				now++
				p := port.Draw(t, "port")
				if table[p] == nil {
					table[p] = &record{key: flowKey{srcPort: p}, start: now}
				}
				table[p].packets++
				sent++
			},
			"remove":   func(t *rapid.T) { remove(port.Draw(t, "port")) },
			"take end": takeEnd,
			"scan": func(t *rapid.T) {
				if len(copies) > 0 {
					if r := copies[0]; l.live(&r, now) {
						exported += r.packets
					}
					copies = copies[1:]
					return
				}
				l.endScan(false)
				for len(ends) > 0 {
					takeEnd(t)
				}
				l.beginScan(now - time.Duration(rapid.IntRange(0, 3).Draw(t, "age")))
				for p := range uint16(4) {
					if table[p] != nil {
						copies = append(copies, *table[p])
					}
				}
			},
		})
		for p := range uint16(4) {
			remove(p)
		}
		for len(ends) > 0 {
			takeEnd(t)
		}
		if exported != sent || len(l.accounts) != 0 {
			t.Fatalf("%d of %d packets were exported, and %d accounts are left", exported, sent, len(l.accounts))
		}
	})
}

func TestLedgerAfterAResetAndALostEnd(t *testing.T) {
	var l ledger
	for i, c := range []struct{ total, want uint64 }{{10, 10}, {15, 5}, {3, 3}, {4, 1}} {
		now := time.Duration(i + 1)
		l.beginScan(now)
		if r := (record{packets: c.total}); !l.live(&r, now) || r.packets != c.want {
			t.Errorf("a total of %d gives %d, want %d", c.total, r.packets, c.want)
		}
		l.endScan(true)
	}
	for range 5 {
		l.beginScan(0)
		l.endScan(true)
	}
	if len(l.accounts) != 0 {
		t.Error("the account of a flow that has gone is kept")
	}
}

func TestQueueJustPastItsLimit(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector multiplies memory")
	}
	testenv.Capped(t, 160, 10*time.Second, func() {
		var q queue
		for n := range uint64(MaxQueued + 3) {
			q.push(&record{packets: n})
		}
		if waiting, lost := q.counts(); waiting != MaxQueued || lost != 3 {
			t.Errorf("%d wait and %d are lost", waiting, lost)
		}
		var r record
		for n := range uint64(MaxQueued) {
			if !q.pop(&r) || r.packets != n {
				t.Fatalf("record %d is %d", n, r.packets)
			}
		}
		if q.pop(&r) || len(q.chunks) != 0 {
			t.Errorf("the empty queue holds %d chunks", len(q.chunks))
		}
	})
}
