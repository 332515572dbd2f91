package openflow

import "slices"

// This file has the layouts that differ in OpenFlow 1.0. Members that 1.0 lacks are
// left out, unless that would change which rules a request selects or changes.

// port walks a port number, which in 1.0 has 16 bits.
func (w *wire) port(p *uint32) {
	const firstReserved = 0xff00
	if !w.v10 {
		u32(w, p)
		return
	}
	if !w.decoding && *p >= firstReserved && *p < PortMax {
		w.fail(errNotIn10)
	}
	short := uint16(*p)
	if u16(w, &short); w.decoding {
		if *p = uint32(short); short >= firstReserved {
			*p |= PortMax
		}
	}
}

// paddedPort walks a port number that 1.0 pads to the same four bytes.
func (w *wire) paddedPort(p *uint32) {
	if w.port(p); w.v10 {
		w.pad(2)
	}
}

// portFeatures10 walks a set of port features. 1.3 put four more speeds before the media bits.
func (w *wire) portFeatures10(p *uint32) {
	const speeds, media10, moreSpeeds = 0x7f, 0xf80, 4
	old := *p&speeds | *p>>moreSpeeds&media10
	if u32(w, &old); w.decoding {
		*p = old&speeds | old&media10<<moreSpeeds
	}
}

func (p *Port) walk10(w *wire) {
	w.port(&p.Number)
	w.array(p.MAC[:])
	w.text(&p.Name, 16)
	u32(w, &p.Config)
	u32(w, &p.State)
	for _, features := range [...]*uint32{&p.Current, &p.Advertised, &p.Supported, &p.Peer} {
		w.portFeatures10(features)
	}
}

func (m *PortStatus) walk10(w *wire) {
	u8(w, &m.Reason)
	w.pad(7)
	m.Port.walk10(w)
}

func (m *PortMod) walk10(w *wire) {
	w.port(&m.Port)
	w.array(m.MAC[:])
	u32(w, &m.Config)
	u32(w, &m.Mask)
	w.portFeatures10(&m.Advertise)
	w.pad(4)
}

func (m *PacketIn) walk10(w *wire) {
	u32(w, &m.BufferID)
	u16(w, &m.TotalLen)
	in, _ := m.Match.Get(InPort)
	port := uint32(in.Value.Lo)
	if w.port(&port); w.decoding {
		m.Match = Match{InPort.Is(uint64(port))}
	}
	u8(w, &m.Reason)
	w.pad(1)
	w.rest(&m.Data)
}

func (m *PacketOut) walk10(w *wire) {
	u32(w, &m.BufferID)
	w.port(&m.InPort)
	l := w.length()
	s := w.open(l, w.offset(), ErrBadLength)
	w.actions10(&m.Actions)
	w.close(s)
	w.rest(&m.Data)
}

// noFilter10 stands for the filters by group and cookie, which 1.0 lacks.
func (w *wire) noFilter10(outGroup *uint32, cookieMask uint64) {
	if w.decoding {
		*outGroup = GroupAny
	} else if *outGroup != GroupAny || cookieMask != 0 {
		w.fail(errNotIn10)
	}
}

func (m *FlowMod) walk10(w *wire) {
	if m.Table != 0 && m.Table != TableAll {
		w.fail(errNotIn10)
	}
	w.noFilter10(&m.OutGroup, m.CookieMask)
	m.Match.walk10(w, &m.Exact, &m.Match10)
	u64(w, &m.Cookie)
	command := uint16(m.Command)
	if u16(w, &command); command > 0xff {
		w.fail(ErrFlowCommand)
	} else if w.decoding {
		m.Command = FlowCommand(command)
	}
	u16(w, &m.IdleTimeout)
	u16(w, &m.HardTimeout)
	u16(w, &m.Priority)
	u32(w, &m.BufferID)
	w.port(&m.OutPort)
	u16(w, &m.Flags)
	w.instructions10(&m.Instructions)
}

func (m *FlowRemoved) walk10(w *wire) {
	m.Match.walk10(w, new(bool), &m.Match10)
	u64(w, &m.Cookie)
	u16(w, &m.Priority)
	u8(w, &m.Reason)
	w.pad(1)
	w.duration(&m.Duration)
	u16(w, &m.IdleTimeout)
	w.pad(2)
	u64(w, &m.Packets, &m.Bytes)
}

func (m *FlowStatsRequest) walk10(w *wire) {
	w.onlyPart()
	w.noFilter10(&m.OutGroup, m.CookieMask)
	m.Match.walk10(w, new(bool), new(string))
	u8(w, &m.Table)
	w.pad(1)
	w.port(&m.OutPort)
}

func (m *AggregateStatsRequest) walk10(w *wire) { (*FlowStatsRequest)(m).walk10(w) }

func (m *FlowStatsReply) walk10(w *wire) {
	w.part(&m.Part)
	list(w, &m.Flows, func(f *FlowStats, w *wire) {
		s := w.record(ErrBadLength)
		u8(w, &f.Table)
		w.pad(1)
		f.Match.walk10(w, new(bool), &f.Match10)
		w.duration(&f.Duration)
		u16(w, &f.Priority)
		u16(w, &f.IdleTimeout)
		u16(w, &f.HardTimeout)
		w.pad(6)
		u64(w, &f.Cookie, &f.Packets, &f.Bytes)
		w.instructions10(&f.Instructions)
		w.close(s)
	})
}

// errors10 holds, by 1.0's type and code, the 1.3 error of the same meaning.
var errors10 = [...][]ErrorCode{
	{ErrIncompatible, ErrHelloDenied},
	{ErrBadVersion, ErrBadType, ErrBadMultipart, ErrBadExperimenter, ErrBadExperimenterType,
		ErrRequestDenied, ErrBadLength, ErrBufferEmpty, ErrBufferUnknown},
	{ErrActionType, ErrActionLength, ErrActionExperimenter, ErrActionExperimenterType, ErrActionOutPort,
		ErrActionArgument, ErrActionDenied, ErrTooManyActions, ErrActionQueue},
	{ErrTableFull, ErrFlowOverlap, ErrFlowDenied, ErrFlowTimeout, ErrFlowCommand, ErrFlowUnknown},
	{ErrPortNumber, ErrPortAddress},
	{ErrQueuePort, ErrQueueUnknown, ErrQueueDenied},
}

// to10 returns 1.0's type and code for c or, if it has none, for the nearest error.
func (c ErrorCode) to10() uint32 {
	for typ, codes := range errors10 {
		if code := slices.Index(codes, c); code >= 0 {
			return uint32(typ<<16 | code)
		}
	}
	switch typ := c >> 16; {
	case c == ErrBadPacket:
		return ErrBadLength.to10()
	case typ == ErrActionType>>16:
		return ErrActionArgument.to10()
	case typ >= ErrInstructionUnknown>>16 && typ <= ErrFlowUnknown>>16:
		return ErrFlowUnknown.to10()
	}
	return ErrRequestDenied.to10()
}

func (m *Error) walk10(w *wire) {
	old := m.Code.to10()
	if u32(w, &old); w.decoding {
		m.Code = ErrRequestDenied
		if typ, code := int(old>>16), int(uint16(old)); typ < len(errors10) && code < len(errors10[typ]) {
			m.Code = errors10[typ][code]
		}
	}
	w.rest(&m.Data)
}
