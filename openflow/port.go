package openflow

import "time"

// The reserved ports. Real ones run from 1 to PortMax.
const (
	PortMax        uint32 = 0xffffff00
	PortIn         uint32 = 0xfffffff8
	PortTable      uint32 = 0xfffffff9
	PortNormal     uint32 = 0xfffffffa
	PortFlood      uint32 = 0xfffffffb
	PortAll        uint32 = 0xfffffffc
	PortController uint32 = 0xfffffffd
	PortLocal      uint32 = 0xfffffffe
	PortAny        uint32 = 0xffffffff
)

// PortConfig holds the settings of a port.
type PortConfig uint32

// The port settings.
const (
	PortDown         PortConfig = 1 << iota
	PortNoSTP                   // 1.0 only
	PortNoReceive               //
	PortNoReceiveSTP            // 1.0 only
	PortNoFlood                 // 1.0 only
	PortNoForward
	PortNoPacketIn
)

// PortState holds what a port observes.
type PortState uint32

// The port states. 1.0 has only the first, and bits of its own for spanning tree.
const (
	PortLinkDown PortState = 1 << iota
	PortBlocked
	PortLive
)

// Port describes a port. The four feature sets hold OpenFlow 1.3's OFPPF bits.
type Port struct {
	Number                               uint32
	MAC                                  [6]byte
	Name                                 string
	Config                               PortConfig
	State                                PortState
	Current, Advertised, Supported, Peer uint32
	SpeedKbps, MaxSpeedKbps              uint32
}

func (p *Port) walk(w *wire) {
	u32(w, &p.Number)
	w.pad(4)
	w.array(p.MAC[:])
	w.pad(2)
	w.text(&p.Name, 16)
	u32(w, &p.Config)
	u32(w, &p.State)
	for _, field := range [...]*uint32{&p.Current, &p.Advertised, &p.Supported, &p.Peer, &p.SpeedKbps, &p.MaxSpeedKbps} {
		u32(w, field)
	}
}

// PortReason says what happened to a port.
type PortReason uint8

// The reasons of [PortStatus].
const (
	PortAdded PortReason = iota
	PortDeleted
	PortModified
)

// PortStatus reports a change to a port.
type PortStatus struct {
	Reason PortReason
	Port   Port
}

func (m *PortStatus) walk(w *wire) {
	u8(w, &m.Reason)
	w.pad(7)
	m.Port.walk(w)
}

// PortMod changes the settings in Mask. MAC must be the port's.
type PortMod struct {
	Port         uint32
	MAC          [6]byte
	Config, Mask PortConfig
	Advertise    uint32
}

func (m *PortMod) walk(w *wire) {
	u32(w, &m.Port)
	w.pad(4)
	w.array(m.MAC[:])
	w.pad(2)
	u32(w, &m.Config)
	u32(w, &m.Mask)
	u32(w, &m.Advertise)
	w.pad(4)
}

// PortDescRequest lists the ports. In 1.0 they are in the [FeaturesReply].
type PortDescRequest struct{ emptyRequest }

// PortDescReply answers a [PortDescRequest].
type PortDescReply struct {
	Part
	Ports []Port
}

func (m *PortDescReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Ports, (*Port).walk)
}

// PortStatsRequest reads the counters of a port, or of all with [PortAny].
type PortStatsRequest struct{ Port uint32 }

func (m *PortStatsRequest) walk(w *wire) {
	w.onlyPart()
	w.paddedPort(&m.Port)
	w.pad(4)
}

// PortStats holds a port's counters. One that the switch does not keep is all ones.
type PortStats struct {
	Port                                                 uint32
	RxPackets, TxPackets, RxBytes, TxBytes               uint64
	RxDropped, TxDropped, RxErrors, TxErrors             uint64
	RxFrameErrors, RxOverruns, RxCRCErrors, TxCollisions uint64
	Duration                                             time.Duration
}

func (p *PortStats) walk(w *wire) {
	w.paddedPort(&p.Port)
	w.pad(4)
	u64(w, &p.RxPackets, &p.TxPackets, &p.RxBytes, &p.TxBytes, &p.RxDropped, &p.TxDropped,
		&p.RxErrors, &p.TxErrors, &p.RxFrameErrors, &p.RxOverruns, &p.RxCRCErrors, &p.TxCollisions)
	if !w.v10 {
		w.duration(&p.Duration)
	}
}

// PortStatsReply answers a [PortStatsRequest].
type PortStatsReply struct {
	Part
	Ports []PortStats
}

func (m *PortStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Ports, (*PortStats).walk)
}
