package openflow

import "time"

// Meter numbers with a meaning of their own. Real ones run from 1 to MeterMax.
const (
	MeterMax uint32 = 0xffff0000
	MeterAll uint32 = 0xffffffff
)

// MeterFlags are the flags of a meter.
type MeterFlags uint16

// The meter flags.
const (
	MeterKbps MeterFlags = 1 << iota
	MeterPacketsPerSecond
	MeterBurst
	MeterCounts
)

// BandType says what a meter does to packets above a band's rate.
type BandType uint16

// The band types.
const (
	BandDrop         BandType = 1
	BandRemark       BandType = 2
	BandExperimenter BandType = 0xffff
)

// A Band is one rate of a meter.
type Band struct {
	Type        BandType
	Rate, Burst uint32
	PrecLevel   uint8  // BandRemark
	Data        string // BandExperimenter: the experimenter and what follows it
}

func (b *Band) walk(w *wire) {
	s := tlv(w, &b.Type, ErrBadLength)
	u32(w, &b.Rate)
	u32(w, &b.Burst)
	switch b.Type {
	case BandDrop:
		w.pad(4)
	case BandRemark:
		u8(w, &b.PrecLevel)
		w.pad(3)
	case BandExperimenter:
		w.restString(&b.Data)
	default:
		w.fail(ErrMeterBand)
	}
	w.close(s)
}

// Meter describes a meter.
type Meter struct {
	Flags MeterFlags
	ID    uint32
	Bands []Band
}

func (m *Meter) body(w *wire) {
	u16(w, &m.Flags)
	u32(w, &m.ID)
	list(w, &m.Bands, (*Band).walk)
}

// MeterMod adds, changes or deletes a meter.
type MeterMod struct {
	Command Command
	Meter   Meter
}

func (m *MeterMod) walk(w *wire) {
	u16(w, &m.Command)
	m.Meter.body(w)
}

// MeterConfigRequest reads a meter, or all with [MeterAll].
type MeterConfigRequest struct{ Meter uint32 }

func (m *MeterConfigRequest) walk(w *wire) { w.idRequest(&m.Meter) }

// MeterConfigReply answers a [MeterConfigRequest].
type MeterConfigReply struct {
	Part
	Meters []Meter
}

func (m *MeterConfigReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Meters, func(meter *Meter, w *wire) {
		s := w.record(ErrBadLength)
		meter.body(w)
		w.close(s)
	})
}

// MeterStatsRequest reads the counters of a meter, or of all with [MeterAll].
type MeterStatsRequest struct{ Meter uint32 }

func (m *MeterStatsRequest) walk(w *wire) { w.idRequest(&m.Meter) }

// MeterStats holds a meter's counters.
type MeterStats struct {
	Meter, Flows   uint32
	Packets, Bytes uint64
	Duration       time.Duration
	Bands          []Counter
}

func (m *MeterStats) walk(w *wire) {
	start := w.offset()
	u32(w, &m.Meter)
	s := w.open(w.length(), start, ErrBadLength)
	w.pad(6)
	u32(w, &m.Flows)
	u64(w, &m.Packets, &m.Bytes)
	w.duration(&m.Duration)
	list(w, &m.Bands, (*Counter).walk)
	w.close(s)
}

// MeterStatsReply answers a [MeterStatsRequest].
type MeterStatsReply struct {
	Part
	Meters []MeterStats
}

func (m *MeterStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Meters, (*MeterStats).walk)
}

// MeterFeaturesRequest asks what meters can do.
type MeterFeaturesRequest struct{ emptyRequest }

// MeterFeaturesReply answers a [MeterFeaturesRequest].
type MeterFeaturesReply struct {
	MaxMeters, BandTypes, Capabilities uint32
	MaxBands, MaxColor                 uint8
}

func (m *MeterFeaturesReply) walk(w *wire) {
	w.onlyPart()
	u32(w, &m.MaxMeters)
	u32(w, &m.BandTypes)
	u32(w, &m.Capabilities)
	u8(w, &m.MaxBands)
	u8(w, &m.MaxColor)
	w.pad(2)
}
