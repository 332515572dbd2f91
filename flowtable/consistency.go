package flowtable

// packetHeaders follows the headers of a packet through a list of actions.
type packetHeaders struct {
	layers
	// opaque is set once a pop has uncovered headers that no match could have
	// named. Any action may then suit the packet.
	opaque bool
}

// checkConsistency refuses an action on a header that the packet may lack.
func (in *Instructions) checkConsistency(m *Match) error {
	headers := packetHeaders{layers: m.layers()}
	for i := range in.Apply {
		if headers.lacks(&in.Apply[i]) != "" {
			return headers.inconsistency(&in.Apply[i])
		}
		headers.apply(&in.Apply[i])
	}
	for i := range in.Write {
		if in.Write[i].Type == SetField && !headers.suitsInSet(&in.Write[i], in.Write) {
			return headers.inconsistency(&in.Write[i])
		}
	}
	return nil
}

// suitsInSet checks a written action, whose place in the list means nothing: it
// need only suit the packet as it is, or as any other action of the set leaves it.
// Later tables can change the set, so like Open vSwitch we ask this of SetField alone.
func (h packetHeaders) suitsInSet(a *Action, set []Action) bool {
	for i := range set {
		after := h
		if &set[i] != a {
			after.apply(&set[i])
		}
		if after.lacks(a) == "" {
			return true
		}
	}
	return false
}

// lacks names what a needs and the packet may not have, or returns "".
func (h packetHeaders) lacks(a *Action) string {
	switch {
	case h.opaque:
	case a.Type == PopVLAN, a.Type == SetField && a.Field == VLANVID:
		return h.missingFor(VLANPCP)
	case a.Type == SetField:
		return h.missingFor(a.Field)
	case a.Type == SetMPLSTTL, a.Type == DecMPLSTTL, a.Type == PopMPLS:
		return h.missingFor(MPLSLabel)
	case a.Type == SetIPTTL, a.Type == DecIPTTL:
		return h.missingFor(IPProto)
	case a.Type == PopPBB:
		return h.missingFor(PBBISID)
	}
	return ""
}

func (h packetHeaders) inconsistency(a *Action) error {
	return refuse(MatchInconsistent, "%v needs %s, which neither the match nor an earlier action ensures", *a, h.lacks(a))
}

// apply leaves tagged set after PopVLAN, because a match cannot ask for the second tag.
func (h *packetHeaders) apply(a *Action) {
	switch a.Type {
	case PushVLAN, EnsureVLAN:
		h.tagged = true
	case PushMPLS, PopMPLS, PushPBB:
		h.ethType = uint16(a.Arg)
	case PopPBB:
		h.opaque = true
	}
}
