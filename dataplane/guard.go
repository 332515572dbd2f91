package dataplane

import (
	"slices"

	"pepswitch/dataplane/internal/compiled"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// sight is what the rules have looked at in a packet that may pin its flow. The bits that its key lacks
// become the entry's guards, so that the entry serves only packets that the rules could not tell from this one.
type sight struct {
	packet   *transit
	watching bool
	// arrived is the header before any edit. It and seen are valid only if known is set.
	arrived, seen flowtable.Header
	known         bool
	// hidden is what the edits so far hide, and unsure what was hidden at some lookup.
	hidden, unsure compiled.Hidden

	fits pinned.Fits
	list [pinned.MaxGuards]pinned.Guard
}

func (s *sight) begin(t *transit) { s.packet, s.known = t, false }

// arrival must first be called before any edit.
func (p *pipeline) arrival() *flowtable.Header {
	s := &p.sight
	if !s.known {
		s.arrived.TunnelID = p.header.TunnelID
		s.packet.Header(&s.arrived)
		s.seen, s.known, s.hidden, s.unsure = flowtable.Header{}, true, 0, 0
	}
	return &s.arrived
}

// fits is a pinned.Fits. A packet that fails must get an entry that differs in the bit that failed,
// or that entry could take packets from the older one after the rules have changed.
func (p *pipeline) fits(guards []pinned.Guard) bool {
	words := compiled.Words(p.arrival())
	for _, g := range guards {
		if differ := words[g.Word]&g.Mask ^ g.Value; differ != 0 {
			compiled.Words(&p.sight.seen)[g.Word] |= differ & -differ
			return false
		}
	}
	return true
}

func (p *pipeline) lookUpInSight(t *transit) *flowtable.Rule {
	s := &p.sight
	s.unsure |= s.hidden
	before := s.seen
	rule := p.rules.Lookup(p.table, &p.header, &s.seen)
	if _, labelled := t.Label(); labelled { // a label that a rule has pushed tells nothing about the flow
		s.seen.Label, s.seen.MPLSTC, s.seen.MPLSBoS = before.Label, before.MPLSTC, before.MPLSBoS
	}
	return rule
}

// hide notes what a rule's meter and actions hide from the tables that follow.
func (p *pipeline) hide(in *flowtable.Instructions) {
	p.sight.hidden |= compiled.HiddenBy(in.Apply)
	remarks := func(b flowtable.Band) bool { return b.Type == flowtable.BandRemark }
	if in.Meter != 0 && slices.ContainsFunc(p.rules.Meter(in.Meter).Bands, remarks) {
		p.sight.hidden |= compiled.HiddenDSCP
	}
}

// guards returns the guards for an entry of one kind, or false if none could stand for what was seen.
func (s *sight) guards(key *pinned.Key, kind pinned.Kind) ([]pinned.Guard, bool) {
	seen := &s.seen
	if s.unsure&compiled.HiddenAll != 0 || s.unsure&compiled.HiddenDSCP != 0 && seen.IPDSCP != 0 {
		return nil, false
	}
	forgetKey(seen, key, kind)
	if s.unsure&compiled.HiddenPorts != 0 && seen.SrcPort|seen.DstPort != 0 ||
		s.unsure&compiled.HiddenPCP != 0 && seen.VLANPCP != 0 && key.Meta>>pinned.MetaInnerVLAN&flowtable.VLANPresent != 0 {
		return nil, false
	}
	if seen.IPTTL != 0 { // after a decrement, a bit follows from others too
		seen.IPTTL = 0xff
	}
	guards := s.list[:0]
	for i, mask := range compiled.Words(seen) {
		if mask != 0 {
			guards = append(guards, pinned.Guard{Word: uint64(i), Mask: mask, Value: compiled.Words(&s.arrived)[i] & mask})
		}
	}
	return guards, true
}

// forgetKey clears the bits that are the same in every packet of a flow.
func forgetKey(seen *flowtable.Header, key *pinned.Key, kind pinned.Kind) {
	seen.InPort, seen.EthType, seen.VLANVID, seen.Metadata, seen.IPv4Dst, seen.IPv6Dst = 0, 0, 0, 0, 0, flowtable.Value{}
	if kind != pinned.Destination {
		seen.IPv4Src, seen.IPv6Src = 0, flowtable.Value{}
	}
	if kind == pinned.FiveTupleDSCP {
		seen.IPDSCP = 0
	}
	if (kind == pinned.FiveTuple || kind == pinned.FiveTupleDSCP) && key.Meta&pinned.MetaFragment == 0 {
		if seen.IPProto = 0; packet.HasPorts(uint8(key.Meta >> pinned.MetaProto)) {
			seen.SrcPort, seen.DstPort = 0, 0
		}
	}
}
