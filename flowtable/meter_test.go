package flowtable

import (
	"math"
	"sync"
	"testing"
	"time"
)

func installMeter(t testing.TB, flags MeterFlags, bands ...Band) *Meter {
	t.Helper()
	return commitTo(NewCFT(), 0, func(tx *Txn) {
		mustSucceed(t, tx.AddMeter(Meter{ID: 1, Flags: flags, Bands: bands}))
	}).Snapshot.Meter(1)
}

// offer sends packets for 30 s of a simulated clock, in clumps 10 ms apart, and returns how many no band took.
func offer(m *Meter, perSecond, size int) (passed int) {
	sent := 0
	for tick := range 3000 {
		for ; sent < perSecond*(tick+1)/100; sent++ {
			if m.Admit(size, time.Hour+time.Duration(tick)*10*time.Millisecond) == nil {
				passed++
			}
		}
	}
	return passed
}

func expectWithinOnePercent(t *testing.T, got, want int) {
	t.Helper()
	if math.Abs(float64(got-want)) > float64(want)/100 {
		t.Errorf("got %d packets, want %d", got, want)
	}
}

func TestAMeterPassesItsRate(t *testing.T) {
	const size = 1250 // 10 kbit
	for _, test := range []struct {
		flags     MeterFlags
		rate      uint32
		perSecond int
	}{
		{MeterPackets, 100, 100}, {MeterPackets | MeterBurst, 10_000, 10_000},
		{0, 1000, 100}, {MeterKbps, 100_000, 10_000},
	} {
		m := installMeter(t, test.flags, Band{Type: BandDrop, Rate: test.rate})
		expectWithinOnePercent(t, offer(m, 2*test.perSecond, size), 30*test.perSecond)
		if m.Bands[0].Burst != 0 || m.Stats().Bytes != uint64(60*test.perSecond*size) {
			t.Errorf("the meter reads back as %+v with %+v", m.Bands, m.Stats())
		}

		m = installMeter(t, test.flags, Band{Type: BandDrop, Rate: test.rate})
		if passed := offer(m, test.perSecond, size); passed != 30*test.perSecond {
			t.Errorf("%+v: only %d packets passed, though none was above the rate", test, passed)
		}
	}
}

func TestTheHighestExceededBandApplies(t *testing.T) {
	m := installMeter(t, MeterPackets, Band{Type: BandRemark, Rate: 1000, PrecLevel: 1}, Band{Type: BandDrop, Rate: 3000})
	expectWithinOnePercent(t, offer(m, 7000, 60), 30*1000)
	expectWithinOnePercent(t, int(m.Bands[0].Stats().Packets), 30*2000)
	expectWithinOnePercent(t, int(m.Bands[1].Stats().Packets), 30*4000)
}

func TestWorkersShareOneBurst(t *testing.T) {
	for _, test := range []struct{ rate, burst, dropped uint32 }{{3, 5000, 15_000}, {1, math.MaxUint32, 0}} {
		m := installMeter(t, MeterPackets|MeterBurst, Band{Type: BandDrop, Rate: test.rate, Burst: test.burst})
		var workers sync.WaitGroup
		for range 4 {
			workers.Go(func() {
				for range 5000 {
					m.Admit(60, time.Second)
				}
			})
		}
		workers.Wait()
		if got := m.Bands[0].Stats().Packets; got != uint64(test.dropped) {
			t.Errorf("%+v: %d packets were dropped", test, got)
		}
	}
}

func TestBadMetersAreRefused(t *testing.T) {
	commitTo(NewCFT(), 0, func(tx *Txn) {
		mustSucceed(t, tx.AddMeter(Meter{ID: 1}))
		expectCause(t, tx.AddMeter(Meter{ID: 1}), MeterExists)
		expectCause(t, tx.AddMeter(Meter{}), InvalidMeter)
		expectCause(t, tx.AddMeter(Meter{ID: MaxMeterID + 1}), InvalidMeter)
		expectCause(t, tx.ModifyMeter(Meter{ID: 2}), UnknownMeter)
		expectCause(t, tx.ModifyMeter(Meter{ID: 1, Flags: MeterKbps | MeterPackets}), BadMeterFlags)
		expectCause(t, tx.ModifyMeter(Meter{ID: 1, Flags: 1 << 4}), BadMeterFlags)
		expectCause(t, tx.ModifyMeter(Meter{ID: 1, Bands: []Band{{Type: 3, Rate: 1}}}), BadBand)
		expectCause(t, tx.ModifyMeter(Meter{ID: 1, Bands: []Band{{Type: BandDrop}}}), BadRate)
		expectCause(t, tx.DeleteMeter(0), InvalidMeter)
		mustSucceed(t, tx.DeleteMeter(2))
	})
}

func TestModifyMeterChangesTheBandsAndKeepsTheCounters(t *testing.T) {
	commitTo(NewCFT(), 1, func(tx *Txn) {
		mustSucceed(t, tx.AddMeter(Meter{ID: 1}))
		tx.Meter(1).Admit(1500, 1)
		mustSucceed(t, tx.ModifyMeter(Meter{ID: 1, Bands: []Band{{Type: BandDrop, Rate: 1}}}))
		m := tx.Meter(1)
		first, second := m.Admit(1500, 1), m.Admit(1500, 1)
		if first != nil || second != &m.Bands[0] || m.Stats() != (Stats{Packets: 3, Bytes: 4500, Created: 1}) {
			t.Errorf("got the bands %v and %v, and %+v", first, second, m.Stats())
		}
	})
}

func BenchmarkMeterAdmit(b *testing.B) {
	m := installMeter(b, MeterKbps, Band{Type: BandDrop, Rate: 1_000_000})
	for now := time.Duration(0); b.Loop(); now += time.Microsecond {
		m.Admit(60, now)
	}
}
