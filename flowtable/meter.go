package flowtable

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"
)

// Meter ids. Those of real meters run from 1 to MaxMeterID.
const (
	MaxMeterID uint32 = 0xffff0000
	AllMeters  uint32 = 0xffffffff
)

// MeterFlags are the flags of an OpenFlow 1.3 METER_MOD.
type MeterFlags uint16

// The meter flags.
const (
	MeterKbps    MeterFlags = 1 << iota // rates are in kbit/s and bursts in kbit; the default
	MeterPackets                        // rates are in packets a second and bursts in packets
	MeterBurst                          // the bands' Burst is used
	MeterStats                          // kept and reported, but meters always count

	allMeterFlags = 1<<iota - 1
)

// BandType says what happens to a packet that exceeds a band.
type BandType uint16

// The band types, with their OpenFlow numbers.
const (
	BandDrop   BandType = 1
	BandRemark BandType = 2
)

// Meter is an OpenFlow meter. One that a Snapshot hands out must not be changed.
type Meter struct {
	ID    uint32
	Flags MeterFlags
	Bands []Band

	policers []policer // highest rate first
	counts   *counters
	created  time.Duration
}

// Band is one rate of a Meter.
type Band struct {
	Type BandType
	// Burst is a quarter of a second at Rate when it is 0 or MeterBurst is not set.
	Rate, Burst uint32
	PrecLevel   uint8 // how far BandRemark raises the drop precedence

	counts *counters
}

// A policer counts in ticks of 1/16 ns, so that rounding a small frame's cost
// stays below 0.2% at 10 Gbit/s. They overflow after 18 years.
const (
	ticksPerNanosecond = 16
	ticksPerSecond     = ticksPerNanosecond * int64(time.Second)
	ticksPerByteAtKbps = 8 * ticksPerSecond / 1000
	defaultBurstTicks  = ticksPerSecond / 4
	maxBurstTicks      = 365 * 24 * 3600 * ticksPerSecond
)

// policer is a token bucket in one word (the generic cell rate algorithm).
type policer struct {
	paidUntil atomic.Int64 // when the packets admitted so far would have been sent, at the band's rate
	tolerance int64        // how far paidUntil may run ahead of the clock
	band      *Band
}

func (p *policer) admit(cost, now int64) bool {
	for {
		paidUntil := p.paidUntil.Load()
		if paidUntil-now >= p.tolerance {
			return false
		}
		if p.paidUntil.CompareAndSwap(paidUntil, max(paidUntil, now)+cost) {
			return true
		}
	}
}

// Admit counts a packet on an installed meter, and returns the band with the
// highest rate that it exceeds, or nil. It uses up nothing of the lower bands.
func (m *Meter) Admit(bytes int, now time.Duration) *Band {
	m.counts.add(1, uint64(bytes))
	costAtRateOne := int64(bytes) * ticksPerByteAtKbps
	if m.Flags&MeterPackets != 0 {
		costAtRateOne = ticksPerSecond
	}
	for i := range m.policers {
		p := &m.policers[i]
		rate := int64(p.band.Rate)
		if !p.admit((costAtRateOne+rate-1)/rate, int64(now)*ticksPerNanosecond) {
			p.band.counts.add(1, uint64(bytes))
			return p.band
		}
	}
	return nil
}

// Stats returns the counters of all packets that entered the meter. They last through ModifyMeter.
func (m *Meter) Stats() Stats { return m.counts.stats(m.created) }

// Stats returns the packets and bytes that the band was applied to.
func (b *Band) Stats() Stats { return b.counts.stats(0) }

// Validate checks all that does not depend on what else is installed.
func (m *Meter) Validate() error {
	switch {
	case m.ID == 0 || m.ID > MaxMeterID:
		return refuse(InvalidMeter, "%d is not a meter id: they are 1 to %d", m.ID, MaxMeterID)
	case m.Flags&^allMeterFlags != 0:
		return refuse(BadMeterFlags, "meter flags %#x are unknown", uint16(m.Flags&^allMeterFlags))
	case m.Flags&MeterKbps != 0 && m.Flags&MeterPackets != 0:
		return refuse(BadMeterFlags, "meter %d cannot count both kbps and pktps", m.ID)
	case len(m.Bands) > MaxBands:
		return refuse(OutOfBands, "meter %d has %d bands, more than the limit of %d", m.ID, len(m.Bands), MaxBands)
	}
	for _, b := range m.Bands {
		if b.Type != BandDrop && b.Type != BandRemark {
			return refuse(BadBand, "band type %d is unknown", uint16(b.Type))
		}
		if b.Rate == 0 {
			return refuse(BadRate, "meter %d has a band with a rate of 0", m.ID)
		}
	}
	return nil
}

// start gives m bands of its own, each with a full burst to spend.
func (m *Meter) start() {
	m.Bands = slices.Clone(m.Bands)
	byRate := make([]*Band, len(m.Bands))
	for i := range m.Bands {
		m.Bands[i].counts = new(counters)
		byRate[i] = &m.Bands[i]
	}
	slices.SortStableFunc(byRate, func(a, b *Band) int { return cmp.Compare(b.Rate, a.Rate) })

	m.policers = make([]policer, len(byRate))
	for i, band := range byRate {
		tolerance := defaultBurstTicks
		if m.Flags&MeterBurst != 0 && band.Burst != 0 {
			ticks := float64(band.Burst) * float64(ticksPerSecond) / float64(band.Rate)
			tolerance = int64(min(ticks, float64(maxBurstTicks)))
		}
		m.policers[i].band, m.policers[i].tolerance = band, tolerance
	}
}
