package flowtable

import (
	"os/exec"
	"slices"
	"testing"

	"pepswitch/internal/testenv"
)

func TestBadRulesAreRefusedAndChangeNothing(t *testing.T) {
	doing := func(a Action) Rule { return Rule{Instructions: applying(a)} }
	tests := map[string]struct {
		rule Rule
		want Cause
	}{
		"table past the last": {Rule{Table: NumTables}, BadTable},
		"the DFT":             {Rule{Table: DFTTable}, BadTable},
		"unknown flag":        {Rule{Flags: 1 << 5}, BadFlags},
		"no prerequisite":     {Rule{Match: Match{}.with(TCPDst, 80)}, BadPrerequisite},
		"goto itself":         {Rule{Table: 3, Instructions: Instructions{Goto: 3}}, BadGoto},
		"goto past the last":  {Rule{Instructions: Instructions{Goto: NumTables}}, BadGoto},
		"missing meter":       {Rule{Instructions: Instructions{Meter: 1}}, UnknownMeter},
		"reserved meter":      {Rule{Instructions: Instructions{Meter: AllMeters}}, InvalidMeter},
		"bad written action":  {Rule{Instructions: Instructions{Write: []Action{sendTo(0)}}}, BadOutPort},
		"missing group":       {doing(viaGroup(1)), BadOutGroup},
		"reserved group":      {doing(viaGroup(AllGroups)), BadOutGroup},
		"port past the last":  {doing(sendTo(MaxPort + 1)), BadOutPort},
		"TABLE":               {doing(sendTo(PortTable)), BadOutPort},
		"ANY":                 {doing(sendTo(PortAny)), BadOutPort},
		"unknown action":      {doing(Action{Type: 99}), BadActionType},
		"TTL":                 {doing(Action{Type: SetIPTTL, Arg: 256}), BadArgument},
		"push_vlan type":      {doing(Action{Type: PushVLAN, Arg: typeMPLS}), BadArgument},
		"push_mpls type":      {doing(Action{Type: PushMPLS, Arg: typeVLAN}), BadArgument},
		"push_pbb type":       {doing(Action{Type: PushPBB, Arg: typeVLAN}), BadArgument},
		"pop_mpls type":       {doing(Action{Type: PopMPLS, Arg: 1 << 16}), BadArgument},
		"Insert-Flow key":     {doing(Action{Type: SetQueue, Arg: 0x1f400000}), BadQueue},
		"Insert-Flow flag":    {doing(Action{Type: SetQueue, Arg: 0x1f020000}), BadQueue},
		"set in_port":         {doing(Action{Type: SetField, Field: InPort}), BadSetType},
		"set unknown field":   {doing(Action{Type: SetField, Field: NumFields}), BadSetType},
		"set too wide":        {doing(Action{Type: SetField, Field: VLANPCP, Value: Value{Lo: 8}}), BadSetArgument},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			c := NewCFT()
			before := c.Snapshot()
			commitTo(c, 0, func(tx *Txn) { expectCause(t, tx.Add(test.rule), test.want) })
			if c.Snapshot() != before {
				t.Error("a refused rule made a new snapshot")
			}
		})
	}
}

func TestOnlyAPacketOutMayOutputToTable(t *testing.T) {
	c, toTable := NewCFT(), []Action{{Type: SetQueue, Arg: 7}, sendTo(PortTable)}
	mustSucceed(t, c.Snapshot().CheckActions(toTable))
	expectCause(t, c.Snapshot().CheckActions([]Action{viaGroup(1)}), BadOutGroup)
	commitTo(c, 0, func(tx *Txn) {
		expectCause(t, tx.CheckActions(toTable), BadOutPort)
		mustSucceed(t, tx.AddGroup(Group{ID: 1}))
		mustSucceed(t, tx.CheckActions([]Action{viaGroup(1)}))
	})
}

func TestIPv4AddressesInAMatchOnARP(t *testing.T) {
	r := Rule{Match: ofType(typeARP).with(IPv4Src, 1).with(IPv4Dst, 2, 0xff)}
	mustSucceed(t, r.Validate())
	expectCause(t, r.ValidateStrict(), BadPrerequisite)
	s := install(t, NewCFT(), 0, r).Snapshot
	got := s.Lookup(0, &Header{EthType: typeARP, IPv4Src: 1, IPv4Dst: 0x102})
	if got == nil || got.Match != ofType(typeARP).with(ARPSPA, 1).with(ARPTPA, 2, 0xff) {
		t.Errorf("got %v, want the rule with its addresses as ARP fields", got)
	}
}

var consistencyCases = map[string]Cause{
	"ip,actions=push_mpls:0x8847,set_field:9->mpls_label,dec_mpls_ttl":   0,
	"actions=push_vlan:0x8100,set_field:4105->vlan_vid,pop_vlan":         0,
	"dl_vlan=5,actions=set_field:3->vlan_pcp,pop_vlan":                   0,
	"mpls,actions=pop_mpls:0x8847,pop_mpls:0x0800,dec_ttl":               0,
	"tcp6,actions=set_field:80->tcp_dst,dec_ttl":                         0,
	"ip,actions=write_actions(pop_mpls:0x8847)":                          0,
	"ip,actions=write_actions(push_mpls:0x8847,set_field:9->mpls_label)": 0,
	"actions=set_field:02:00:00:00:00:01->eth_dst,set_field:1->tun_id":   0,

	"actions=dec_ttl":                                   MatchInconsistent,
	"actions=pop_vlan":                                  MatchInconsistent,
	"actions=set_field:4105->vlan_vid":                  MatchInconsistent,
	"ip,actions=pop_mpls:0x0800":                        MatchInconsistent,
	"ip,actions=push_mpls:0x8847,dec_ttl":               MatchInconsistent,
	"udp,actions=set_field:80->tcp_dst":                 MatchInconsistent,
	"mpls,actions=pop_mpls:0x0800,dec_mpls_ttl":         MatchInconsistent,
	"ip,actions=write_actions(set_field:9->mpls_label)": MatchInconsistent,
	"actions=write_actions(set_field:4105->vlan_vid)":   MatchInconsistent,
}

func TestOnlyTheStrictCheckNeedsConsistentActions(t *testing.T) {
	for text, want := range consistencyCases {
		r, err := ParseRule(text)
		mustSucceed(t, err)
		if err := r.ValidateStrict(); causeOf(err) != want {
			t.Errorf("%s: got %v", text, err)
		}
	}

	r := Rule{Match: ofType(typePBB), Instructions: applying(Action{Type: PopPBB}, Action{Type: DecIPTTL})}
	mustSucceed(t, r.ValidateStrict())
	slices.Reverse(r.Instructions.Apply)
	expectCause(t, r.ValidateStrict(), MatchInconsistent)
}

func TestStrictCheckAgreesWithOvsOfctl(t *testing.T) {
	ofctl := testenv.NeedTool(t, "ovs-ofctl")
	for text, cause := range consistencyCases {
		out, err := exec.CommandContext(t.Context(), ofctl, "-O", "OpenFlow13", "parse-flow", text).CombinedOutput()
		if (err == nil) != (cause == 0) {
			t.Errorf("%s: our cause is %d, but ovs-ofctl says: %s", text, cause, out)
		}
	}
}
