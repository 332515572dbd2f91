package compiled

import "pepswitch/flowtable"

// Hidden says which bits of a header, after some edits, no longer follow from the same bits of the
// header as it arrived. No guard can stand for a lookup that depends on them.
type Hidden uint8

// The values share a byte with a rule's flags.
const (
	// HiddenPCP is uncovered by a pop, if there is a second tag.
	HiddenPCP Hidden = 0x10 << iota
	// HiddenPorts are set only in a packet that has them.
	HiddenPorts
	// HiddenAll follows from reading the same bytes as another kind of header.
	HiddenAll
	// HiddenDSCP depends on a meter's rate.
	HiddenDSCP
)

// HiddenBy returns what actions hide.
func HiddenBy(actions []flowtable.Action) (hidden Hidden) {
	for i := range actions {
		switch a := &actions[i]; a.Type {
		case flowtable.PopVLAN:
			hidden |= HiddenPCP
		case flowtable.PopMPLS, flowtable.PushPBB, flowtable.PopPBB:
			hidden |= HiddenAll
		case flowtable.SetField:
			hidden |= hiddenBySetting(a.Field)
		}
	}
	return hidden
}

func hiddenBySetting(f flowtable.Field) Hidden {
	switch {
	case f >= flowtable.TCPSrc && f <= flowtable.ICMPv4Code, f == flowtable.ICMPv6Code:
		return HiddenPorts
	case f == flowtable.EthType, f == flowtable.IPProto, f == flowtable.ICMPv6Type, f >= flowtable.IPv6NDTarget && f <= flowtable.IPv6NDTLL:
		return HiddenAll
	}
	return 0
}
