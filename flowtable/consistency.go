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
		if err := shape.check(&in.Apply[i]); err != nil {
			return err
		}
		shape.apply(&in.Apply[i])
	}
	for i := range in.Write {
		if err := shape.checkInSet(&in.Write[i], in.Write); err != nil {
			return err
		}
	}
	return nil
}

// checkInSet checks a written action. Its place in the list means nothing, and
// later tables can change the set, so it need only suit the packet as it is or
// as any one action of the set leaves it.
func (s packetShape) checkInSet(a *Action, set []Action) error {
	err := s.check(a)
	for i := 0; err != nil && i < len(set); i++ {
		after := s
		after.apply(&set[i])
		if &set[i] != a && after.check(a) == nil {
			return nil
		}
	}
	return err
}

func (s packetShape) check(a *Action) error {
	if s.opaque {
		return nil
	}
	var name string
	var needs Field
	switch a.Type {
	case SetField:
		name, needs = a.Field.String(), a.Field
		if needs == VLANVID {
			needs = VLANPCP
		}
	case PopVLAN:
		name, needs = "the VLAN tag", VLANPCP
	case SetMPLSTTL, DecMPLSTTL, PopMPLS:
		name, needs = "the MPLS header", MPLSLabel
	case SetIPTTL, DecIPTTL:
		name, needs = "the IP TTL", IPProto
	case PopPBB:
		name, needs = "the PBB header", PBBISID
	default:
		return nil
	}
	if missing := s.missingFor(needs); missing != "" {
		return refuse(MatchInconsistent, "an action on %s needs %s, which the match and the earlier actions do not ensure", name, missing)
	}
	return nil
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
