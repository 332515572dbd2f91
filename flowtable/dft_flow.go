package flowtable

import "pepswitch/internal/pinned"

// Flow is a DFT entry as a controller sees it: a rule of table 200.
type Flow struct {
	Rule  Rule
	Stats Stats
}

// vlanBits are those that a key has for each tag.
const vlanBits = VLANPresent | vlanIDBits

// OpenFlow 1.3 has no match field for two parts of a key, so a flow shows them as metadata.
const (
	metadataInnerVLAN = vlanBits
	metadataFragment  = 1 << 16
)

// transportPorts returns the fields that hold the ports of an IP protocol, if it has any.
func transportPorts(proto uint8) (src, dst Field, ok bool) {
	switch proto {
	case numberTCP:
		return TCPSrc, TCPDst, true
	case numberUDP:
		return UDPSrc, UDPDst, true
	case numberSCTP:
		return SCTPSrc, SCTPDst, true
	}
	return 0, 0, false
}

// header returns the key's fields. Those that its kind leaves out are zero.
func (k *FlowKey) header() Header {
	h := Header{
		InPort: uint32(k.inPort()), EthType: typeIPv4, VLANVID: uint16(k.meta >> metaOuterVLAN & vlanBits),
		SrcPort: uint16(k.ports >> 16), DstPort: uint16(k.ports),
		IPProto: uint8(k.meta >> metaProto), IPDSCP: uint8(k.meta >> metaDSCP & 0x3f),
		Metadata: k.meta >> metaInnerVLAN & vlanBits,
	}
	if k.meta&metaFragment != 0 {
		h.Metadata |= metadataFragment
	}
	if k.meta&metaIPv6 != 0 {
		h.EthType, h.IPv6Src, h.IPv6Dst = typeIPv6, k.Src, k.Dst
	} else {
		h.IPv4Src, h.IPv4Dst = uint32(k.Src.Lo), uint32(k.Dst.Lo)
	}
	return h
}

// fields returns the match fields that spell the key. It leaves out a VLAN id or metadata of zero.
func (k *FlowKey) fields() fieldSet {
	src, dst := IPv4Src, IPv4Dst
	if k.meta&metaIPv6 != 0 {
		src, dst = IPv6Src, IPv6Dst
	}
	set := fieldSet(1)<<InPort | 1<<EthType | 1<<dst
	if k.meta>>metaOuterVLAN&vlanBits != 0 {
		set |= 1 << VLANVID
	}
	if k.meta&(vlanBits<<metaInnerVLAN|metaFragment) != 0 {
		set |= 1 << Metadata
	}
	if k.kind() != Destination {
		set |= 1 << src
	}
	if k.kind() == FiveTupleDSCP {
		set |= 1 << IPDSCP
	}
	if k.kind() == FiveTuple || k.kind() == FiveTupleDSCP {
		set |= 1 << IPProto
		if srcPort, dstPort, ok := transportPorts(uint8(k.meta >> metaProto)); ok && k.meta&metaFragment == 0 {
			set |= 1<<srcPort | 1<<dstPort
		}
	}
	return set
}

// impliedFields are part of every key, and zero unless given.
const impliedFields = fieldSet(1)<<VLANVID | 1<<Metadata

func (k *FlowKey) match(fields fieldSet) Match {
	m := Match{value: k.header(), given: fields}
	for f := range m.Fields() {
		m.mask.Set(f, f.FullMask())
	}
	return m
}

// exactKey returns the key that m spells, or an error if m is not exactly one flow.
func exactKey(m *Match) (FlowKey, error) {
	h := &m.value
	k := FlowKey{Src: Value{Lo: uint64(h.IPv4Src)}, Dst: Value{Lo: uint64(h.IPv4Dst)}}
	if h.EthType == typeIPv6 {
		k.Src, k.Dst = h.IPv6Src, h.IPv6Dst
	}
	k.SetLink(uint16(h.InPort), h.VLANVID, uint16(h.Metadata&metadataInnerVLAN), h.EthType == typeIPv6)
	k.SetTransport(h.IPProto, h.IPDSCP, h.Metadata&metadataFragment != 0, h.SrcPort, h.DstPort)
	kind := Destination
	switch {
	case m.given.has(IPDSCP):
		kind = FiveTupleDSCP
	case m.given.has(IPProto):
		kind = FiveTuple
	case m.given.has(IPv4Src), m.given.has(IPv6Src):
		kind = AddressPair
	}
	k.words().Narrow(k.words(), pinned.Kind(kind))
	exact := k.match(k.fields() | m.given&impliedFields)
	if !exact.Equivalent(m) || !isRealPort(h.InPort) {
		return FlowKey{}, refuse(BadWildcards, "table %d takes exact flows only: in_port, an IP destination and, "+
			"if you wish, the source; then the protocol with both its ports; then the DSCP", DFTTable)
	}
	return k, nil
}

// describe fills in flow, reusing its list of actions.
func (flow *Flow) describe(f pinned.Flow) {
	flow.Rule.describe(f)
	flow.Stats.Packets, flow.Stats.Bytes = f.Counts()
	flow.Stats.Created, flow.Stats.Used = f.Times()
}

// Rule returns e as a rule of table 200. Like a lookup, it does not wait.
func (d *DFT) Rule(e *Entry) *Rule {
	rule := new(Rule)
	rule.describe(d.table.FlowOf((*pinned.Entry)(e)))
	return rule
}

func (r *Rule) describe(f pinned.Flow) {
	key, terms := keyOf(f), f.Terms()
	*r = Rule{
		Table: DFTTable, Priority: terms.Priority, IdleTimeout: terms.IdleTimeout, HardTimeout: terms.HardTimeout,
		Flags: RuleFlags(terms.Flags), Cookie: terms.Cookie, Match: key.match(key.fields()),
		Instructions: Instructions{Apply: r.Instructions.Apply[:0]},
	}
	in := &r.Instructions
	for _, a := range actionsOf(f) {
		if a.Type == ApplyMeter && in.Meter == 0 {
			in.Meter = a.Arg
		}
		if a.Type != ApplyMeter && a.Type != KeepBucket {
			in.Apply = append(in.Apply, a)
		}
	}
	if len(in.Apply) == 0 {
		in.Apply = nil
	}
}
