package flowtable

// packetShape follows a packet's headers through a list of actions.
type packetShape struct {
	layers
	// opaque is set once a pop has uncovered headers that no match could have
	// named. Any action may then suit the packet.
	opaque bool
}

// checkConsistency refuses an action on a header that the packet may lack.
func (in *Instructions) checkConsistency(m *Match) error {
	shape := packetShape{layers: m.layers()}
	for i := range in.Apply {
		if shape.lacks(&in.Apply[i]) != "" {
			return shape.inconsistency(&in.Apply[i])
		}
		shape.apply(&in.Apply[i])
	}
	for i := range in.Write {
		if in.Write[i].Type == SetField && !shape.suitsInSet(&in.Write[i], in.Write) {
			return shape.inconsistency(&in.Write[i])
		}
	}
	return nil
}

// suitsInSet checks a written action, whose place in the list means nothing: it
// need only suit the packet as it is, or as any other action of the set leaves it.
// Later tables can change the set, so like Open vSwitch we ask this of SetField alone.
func (s packetShape) suitsInSet(a *Action, set []Action) bool {
	for i := range set {
		after := s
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
func (s packetShape) lacks(a *Action) string {
	switch {
	case s.opaque:
	case a.Type == PopVLAN, a.Type == SetField && a.Field == VLANVID:
		return s.missingFor(VLANPCP)
	case a.Type == SetField:
		return s.missingFor(a.Field)
	case a.Type == SetMPLSTTL, a.Type == DecMPLSTTL, a.Type == PopMPLS:
		return s.missingFor(MPLSLabel)
	case a.Type == SetIPTTL, a.Type == DecIPTTL:
		return s.missingFor(IPProto)
	case a.Type == PopPBB:
		return s.missingFor(PBBISID)
	}
	return ""
}

func (s packetShape) inconsistency(a *Action) error {
	return refuse(MatchInconsistent, "%v needs %s, which neither the match nor an earlier action ensures", *a, s.lacks(a))
}

// apply leaves tagged set after PopVLAN, because a match cannot ask for the second tag.
func (s *packetShape) apply(a *Action) {
	switch a.Type {
	case PushVLAN, EnsureVLAN:
		s.tagged = true
	case PushMPLS, PopMPLS, PushPBB:
		s.ethType = uint16(a.Arg)
	case PopPBB:
		s.opaque = true
	}
}
