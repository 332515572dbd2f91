package flowtable

// Validate checks all that does not depend on what else is installed. It allows
// what OpenFlow 1.0 allows: actions on a header that the match does not imply,
// and IPv4Src and IPv4Dst for the addresses of ARP. The table may be DFTTable.
func (r *Rule) Validate() error {
	if r.Table >= NumTables && r.Table != DFTTable {
		return refuse(BadTable, "there is no table %d: the tables are 0 to %d, and %d", r.Table, NumTables-1, DFTTable)
	}
	if unknown := r.Flags &^ allRuleFlags; unknown != 0 {
		return refuse(BadFlags, "rule flags %#x are unknown", uint16(unknown))
	}
	match := &r.Match
	if match.value.EthType == typeARP {
		renamed := r.Match
		renamed.renameARPAddresses()
		match = &renamed
	}
	if err := match.Validate(); err != nil {
		return err
	}
	return r.Instructions.validate(r.Table)
}

// ValidateStrict is Validate for OpenFlow 1.3: every field must have its
// prerequisites, and every action must suit the packets that can reach it.
func (r *Rule) ValidateStrict() error {
	if err := r.Validate(); err != nil {
		return err
	}
	if err := r.Match.Validate(); err != nil {
		return err
	}
	return r.Instructions.checkConsistency(&r.Match)
}

func (in *Instructions) validate(table uint8) error {
	if in.Goto >= NumTables {
		return refuse(BadGoto, "goto_table:%d is past the last table, %d", in.Goto, NumTables-1)
	}
	if in.Goto != 0 && in.Goto <= table {
		return refuse(BadGoto, "goto_table:%d does not lead forward from table %d", in.Goto, table)
	}
	if in.Meter > MaxMeterID {
		return refuse(InvalidMeter, "a rule cannot use meter %#x", in.Meter)
	}
	if err := checkActionCount(len(in.Apply) + len(in.Write)); err != nil {
		return err
	}
	if err := validateActions(in.Apply, inTable); err != nil {
		return err
	}
	return validateActions(in.Write, inTable)
}

// actionPlace is where a list of actions stands.
type actionPlace bool

const (
	inTable     actionPlace = false // in a rule or a bucket
	inPacketOut actionPlace = true
)

func checkActionCount(n int) error {
	if n > MaxActions {
		return refuse(TooManyActions, "%d actions are more than the limit of %d", n, MaxActions)
	}
	return nil
}

func validateActions(actions []Action, place actionPlace) error {
	if err := checkActionCount(len(actions)); err != nil {
		return err
	}
	for i := range actions {
		if err := actions[i].validate(place); err != nil {
			return err
		}
	}
	return nil
}

func (a *Action) validate(place actionPlace) error {
	switch a.Type {
	case CopyTTLOut, CopyTTLIn, DecMPLSTTL, PopVLAN, DecIPTTL, PopPBB, EnsureVLAN:
	case Output:
		return validateOutPort(a.Arg, place)
	case SetMPLSTTL, SetIPTTL:
		if a.Arg > 0xff {
			return refuse(BadArgument, "a TTL of %d is above 255", a.Arg)
		}
	case PushVLAN:
		if a.Arg != typeVLAN && a.Arg != typeServiceVLAN {
			return refuse(BadArgument, "push_vlan takes 0x8100 or 0x88a8, not %#x", a.Arg)
		}
	case PushMPLS:
		if a.Arg != typeMPLS && a.Arg != typeMPLSMulticast {
			return refuse(BadArgument, "push_mpls takes 0x8847 or 0x8848, not %#x", a.Arg)
		}
	case PushPBB:
		if a.Arg != typePBB {
			return refuse(BadArgument, "push_pbb takes 0x88e7, not %#x", a.Arg)
		}
	case PopMPLS:
		if a.Arg > 0xffff {
			return refuse(BadArgument, "pop_mpls takes an Ethernet type, not %#x", a.Arg)
		}
	case SetQueue:
		if _, ok := a.InsertFlow(); !ok && a.Arg>>24 == insertFlowMark {
			return refuse(BadQueue, "queue %#x is an Insert-Flow with an unknown key or flag", a.Arg)
		}
		if _, ok := a.Answer(); !ok && a.Arg>>24 == answerMark {
			return refuse(BadQueue, "queue %#x is an Answer of an unknown kind", a.Arg)
		}
	case ToGroup:
		if a.Arg > MaxGroupID {
			return refuse(BadOutGroup, "%#x is not a group id", a.Arg)
		}
	case SetField:
		if !a.Field.Writable() {
			return refuse(BadSetType, "%v cannot be set", a.Field)
		}
		if !a.Field.holds(a.Value) {
			return refuse(BadSetArgument, "the value for %v does not fit in %d bits", a.Field, a.Field.Bits())
		}
	default:
		return refuse(BadActionType, "action type %d is unknown", uint8(a.Type))
	}
	return nil
}

func isRealPort(port uint32) bool { return port >= 1 && port <= MaxPort }

func validateOutPort(port uint32, place actionPlace) error {
	switch port {
	case PortIn, PortFlood, PortAll, PortController, PortNormal, PortLocal:
	case PortTable:
		if place != inPacketOut {
			return refuse(BadOutPort, "only a packet-out may output to TABLE")
		}
	default:
		if !isRealPort(port) {
			return refuse(BadOutPort, "cannot output to port %d: ports are 1 to %d", port, MaxPort)
		}
	}
	return nil
}
