package linkstate

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"pepswitch/openflow"
)

// wires stands for the switches. A port has the number of the switch behind it.
type wires struct {
	*Database
	now                 time.Time
	losesLLDP, stalled  bool
	received            map[End]uint64
	inFlight            []func()
	probes, found, lost int
}

func newWires(links ...[2]uint64) *wires {
	w := &wires{now: time.Unix(1e9, 0), received: map[End]uint64{}}
	w.Database = New(w)
	for _, link := range links {
		w.SetPort(link[0], openflow.Port{Number: uint32(link[1])}, w.now)
		w.SetPort(link[1], openflow.Port{Number: uint32(link[0])}, w.now)
	}
	w.run(time.Second, nil)
	return w
}

func far(p *Port) End { return End{uint64(p.Port), uint32(p.Node)} }

func (w *wires) Probe(p *Port) {
	if w.probes++; !w.losesLLDP {
		w.inFlight = append(w.inFlight, func() {
			w.received[far(p)]++
			w.Heard(p.End, far(p), w.now)
		})
	}
}

func (w *wires) Audit(p *Port, done func()) {
	w.inFlight = append(w.inFlight, func() {
		w.read(far(p))
		done()
	})
}

func (w *wires) read(end End) {
	w.Count(end.Node, openflow.PortStats{Port: end.Port, RxPackets: w.received[end]}, w.now, time.Second/2)
}

func (w *wires) LinkFound(*Port)         { w.found++ }
func (w *wires) LinksLost(ports []*Port) { w.lost += len(ports) }

func (w *wires) run(d time.Duration, eachTick func()) {
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(100 * time.Millisecond) {
		w.Tick(w.now)
		if eachTick != nil {
			eachTick()
		}
		for ; len(w.inFlight) > 0 && !w.stalled; w.inFlight = w.inFlight[1:] {
			w.inFlight[0]()
		}
	}
}

func (w *wires) traffic() {
	for _, p := range w.Ports() {
		w.received[p.End] += 100
	}
}

func (w *wires) expect(t *testing.T, when string, up bool, found, lost int) {
	t.Helper()
	if got := w.Port(1, 2).Up(); got != up || w.found != found || w.lost != lost {
		t.Fatalf("%s: up is %v, found %d and lost %d times; want %v, %d and %d", when, got, w.found, w.lost, up, found, lost)
	}
}

func TestSilentLinkFailsAndReturns(t *testing.T) {
	w := newWires([2]uint64{1, 2})
	w.run(time.Minute, nil)
	w.expect(t, "idle", true, 1, 0)
	w.losesLLDP = true
	w.run(2500*time.Millisecond, nil)
	w.expect(t, "cut", false, 1, 1)
	w.losesLLDP = false
	w.run(2*searchEvery, nil)
	w.expect(t, "mended", true, 2, 1)
}

func TestFullQueueIsNoFailure(t *testing.T) {
	w := newWires([2]uint64{1, 2})
	w.losesLLDP = true
	w.run(time.Minute, w.traffic)
	w.expect(t, "with traffic and no LLDP", true, 1, 0)
}

func TestSlowSwitchIsNoFailure(t *testing.T) {
	w := newWires([2]uint64{1, 2})
	w.stalled = true
	w.run(time.Minute, nil)
	w.stalled = false
	w.run(time.Minute, nil)
	w.expect(t, "after a stall", true, 1, 0)
}

func TestBusyLinkGetsLittleLLDP(t *testing.T) {
	w := newWires([2]uint64{1, 2})
	w.probes = 0
	w.run(time.Minute, func() {
		if w.traffic(); w.now.Nanosecond() == 0 {
			w.read(End{1, 2})
			w.read(End{2, 1})
		}
	})
	if most := 2 * int(time.Minute/reprobeAfter+1); w.probes == 0 || w.probes > most {
		t.Errorf("sent %d probes in a minute, want 1 to %d", w.probes, most)
	}
}

func TestPortDownIsImmediate(t *testing.T) {
	w := newWires([2]uint64{1, 2})
	w.SetPort(2, openflow.Port{Number: 1, State: openflow.PortLinkDown}, w.now)
	w.Heard(End{1, 2}, End{2, 1}, w.now) // it was on its way
	w.Heard(End{2, 1}, End{1, 2}, w.now)
	w.expect(t, "port down", false, 1, 1)
	if peer, known, _ := w.Peer(1, 2); !known || peer != 2 {
		t.Error("forgot where the port led")
	}
}

func TestMovedCable(t *testing.T) {
	w := newWires([2]uint64{1, 2}, [2]uint64{3, 4})
	w.Heard(End{1, 2}, End{4, 3}, w.now)
	w.expect(t, "heard elsewhere", false, 2, 1)
	w.Heard(End{4, 3}, End{1, 2}, w.now)
	if !w.Port(1, 2).Up() || w.Port(2, 1).Up() || w.Port(3, 4).Up() {
		t.Error("want only the new link up")
	}
}

func TestEachDirectionIsMeasured(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var links [][2]uint64
		for range rapid.IntRange(1, 20).Draw(t, "links") {
			a := rapid.Uint64Range(1, 8).Draw(t, "a")
			links = append(links, [2]uint64{a, rapid.Uint64Range(a+1, 9).Draw(t, "b")})
		}
		w := newWires(links...)
		rate := func(from End) uint64 { return 10*from.Node + uint64(from.Port) }
		for second := range uint64(3) {
			w.now = w.now.Add(time.Second)
			cover := w.Cover()
			for _, p := range w.Ports() {
				if bytes := second * 1e6 / 8; slices.Contains(cover, p.Node) {
					w.Count(p.Node, openflow.PortStats{Port: p.Port, TxBytes: bytes * rate(p.End), RxBytes: bytes * rate(far(p))}, w.now, time.Second/2)
				}
			}
		}
		for _, p := range w.Ports() {
			if math.Abs(p.Mbps-float64(rate(p.End))) > 1e-9 {
				t.Fatalf("%v has %v Mbit/s, want %d", p.End, p.Mbps, rate(p.End))
			}
		}
	})
}

func TestStarNeedsOnePoll(t *testing.T) {
	if cover := newWires([2]uint64{1, 2}, [2]uint64{1, 3}, [2]uint64{1, 4}).Cover(); !slices.Equal(cover, []uint64{1}) {
		t.Errorf("polls %v", cover)
	}
}
