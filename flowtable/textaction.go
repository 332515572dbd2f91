package flowtable

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

// wholeFrame is the MaxLen that asks for all of a packet.
const wholeFrame = 0xffff

// defaultQueue is no class of any qdisc, and so selects the default one.
const defaultQueue uint32 = math.MaxUint32

// argument is what follows the name of a simple action.
type argument uint8

const (
	noArgument argument = iota
	decimalArgument
	ethTypeArgument
)

// simpleActions has the actions that are a name and at most one number. The first name is the one printed.
var simpleActions = map[ActionType]struct {
	names    []string
	argument argument
}{
	CopyTTLOut: {[]string{"copy_ttl_out"}, noArgument},
	CopyTTLIn:  {[]string{"copy_ttl_in"}, noArgument},
	SetMPLSTTL: {[]string{"set_mpls_ttl"}, decimalArgument},
	DecMPLSTTL: {[]string{"dec_mpls_ttl"}, noArgument},
	PushVLAN:   {[]string{"push_vlan"}, ethTypeArgument},
	PopVLAN:    {[]string{"pop_vlan", "strip_vlan"}, noArgument},
	PushMPLS:   {[]string{"push_mpls"}, ethTypeArgument},
	PopMPLS:    {[]string{"pop_mpls"}, ethTypeArgument},
	SetQueue:   {[]string{"set_queue"}, decimalArgument},
	ToGroup:    {[]string{"group"}, decimalArgument},
	SetIPTTL:   {[]string{"mod_nw_ttl", "set_nw_ttl"}, decimalArgument},
	DecIPTTL:   {[]string{"dec_ttl", "dec_nw_ttl"}, noArgument},
	PushPBB:    {[]string{"push_pbb"}, ethTypeArgument},
	PopPBB:     {[]string{"pop_pbb"}, noArgument},
	EnsureVLAN: {[]string{"ensure_vlan"}, noArgument},
}

var simpleActionTypes = func() map[string]ActionType {
	types := map[string]ActionType{}
	for actionType, syntax := range simpleActions {
		for _, name := range syntax.names {
			types[name] = actionType
		}
	}
	return types
}()

// fieldActions has the actions that are another way to write set_field.
var fieldActions = map[string]Field{
	"mod_dl_src": EthSrc, "mod_dl_dst": EthDst, "mod_nw_src": IPv4Src, "mod_nw_dst": IPv4Dst,
	"mod_nw_tos": typeOfService, "mod_nw_ecn": IPECN, "mod_tp_src": transportSrc, "mod_tp_dst": transportDst,
	"set_vlan_vid": plainVLAN, "set_vlan_pcp": VLANPCP, "set_mpls_label": MPLSLabel, "set_mpls_tc": MPLSTC,
	"set_tunnel": TunnelID, "set_tunnel64": TunnelID,
}

// taggingActions has the actions that also push a VLAN tag where there is none.
var taggingActions = map[string]Field{"mod_vlan_vid": plainVLAN, "mod_vlan_pcp": VLANPCP}

// actionReader reads one list of actions.
type actionReader struct {
	ports   PortNames
	known   layers // from the rule's match
	actions []Action
	dropped bool
	// queue is that of the last set_queue, if it still holds. queueLapsed says that the actions so far leave another selected.
	queue       *uint32
	queueLapsed bool
}

// read takes the term t, and from s any more that belongs to the same action.
func (r *actionReader) read(t term, s *scanner) error {
	return cmp.Or(r.readAction(t, s), checkActionCount(len(r.actions)))
}

func (r *actionReader) readAction(t term, s *scanner) error {
	if actionType, ok := simpleActionTypes[t.key]; ok {
		a := Action{Type: actionType}
		err := t.noValue()
		if simpleActions[actionType].argument != noArgument {
			err = readNumber(t, &a.Arg)
		}
		r.add(a)
		return err
	}
	if f, ok := fieldActions[t.key]; ok {
		return t.blame(r.set(f, t.value))
	}
	if f, ok := taggingActions[t.key]; ok {
		r.actions = append(r.actions, Action{Type: EnsureVLAN})
		return t.blame(r.set(f, t.value))
	}
	switch t.key {
	case "output":
		return t.blame(r.output(t.value))
	case "controller":
		return t.blame(r.controller(t.value))
	case "enqueue":
		return t.blame(r.enqueue(t.value))
	case "set_field":
		return t.blame(r.setField(t.value))
	case "load":
		return t.blame(r.load(t.value, s))
	case "insert_flow":
		return t.blame(r.insertFlow(t.value))
	case "answer":
		return t.blame(r.answer(t.value))
	case "drop":
		r.dropped = true
		return t.noValue()
	case "pop_queue":
		r.queue, r.queueLapsed = nil, true
		return t.noValue()
	case "resubmit":
		return errors.New("resubmit is an extension of Open vSwitch: use goto_table")
	}
	if _, err := r.ports.parse(t.key); err != nil || t.value != "" {
		return unknownName("action", t.key)
	}
	return r.output(t.key)
}

func (r *actionReader) finish() ([]Action, error) {
	if r.dropped && len(r.actions) > 0 {
		return nil, errors.New("drop cannot stand beside other actions")
	}
	return slices.Clip(r.actions), nil
}

func (r *actionReader) output(text string) error {
	if strings.Contains(text, "[") && text[0] != '"' {
		return errors.New("a port cannot be taken from a field or register, as in Open vSwitch: give its number or name")
	}
	if strings.Contains(text, "=") && text[0] != '"' {
		return errors.New("write output:PORT; the switch does not truncate frames")
	}
	port, err := r.ports.parse(text)
	a := Action{Type: Output, Arg: port}
	if port == PortController {
		a.MaxLen = wholeFrame
	}
	r.add(a)
	return err
}

func (r *actionReader) controller(text string) error {
	a := Action{Type: Output, Arg: PortController, MaxLen: wholeFrame}
	err := newScanner(text).each(func(t term) error {
		switch {
		case t.value == "" && t.key[0] <= '9':
			return readNumber(term{"max_len", t.key}, &a.MaxLen)
		case t.key == "max_len":
			return readNumber(t, &a.MaxLen)
		case t == term{"reason", "action"}, t == term{"id", "0"}:
			return nil
		}
		return fmt.Errorf("it takes only max_len, not %s", excerpt(t.key))
	})
	r.actions = append(r.actions, a)
	return err
}

func (r *actionReader) enqueue(text string) error {
	at := strings.LastIndexAny(text, ":,q")
	if at < 0 {
		return errors.New("write enqueue:PORT:QUEUE")
	}
	queue, err := parseNumber(strings.TrimSpace(text[at+1:]), math.MaxUint32)
	selection, earlier := Action{Type: SetQueue, Arg: uint32(queue)}, r.queue
	r.add(selection)
	err = cmp.Or(err, r.output(strings.TrimSpace(text[:at])))
	r.queue, r.queueLapsed = earlier, selection.selectsQueue()
	return err
}

func (r *actionReader) add(a Action) {
	if a.selectsQueue() {
		r.queue, r.queueLapsed = new(a.Arg), false
	} else if a.Type == Output || a.Type == ToGroup {
		r.restoreQueue()
	}
	r.actions = append(r.actions, a)
}

// restoreQueue ends the queue of an enqueue or a pop_queue. OpenFlow 1.3 has neither, and its queue would last.
func (r *actionReader) restoreQueue() {
	if r.queueLapsed {
		r.actions = append(r.actions, Action{Type: SetQueue, Arg: *cmp.Or(r.queue, new(defaultQueue))})
		r.queueLapsed = false
	}
}

func (r *actionReader) insertFlow(text string) error {
	var insert InsertFlow
	err := newScanner(text).each(func(t term) error {
		switch t.key {
		case "idle_timeout":
			return readNumber(t, &insert.IdleTimeout)
		case "send_flow_rem":
			insert.SendFlowRemoved = true
			return t.noValue()
		case "key":
			kind := slices.Index(keyNames[:], t.value)
			if kind < 0 {
				return fmt.Errorf("key %s is none of %s", excerpt(t.value), strings.Join(keyNames[:], ", "))
			}
			insert.Key = KeyKind(kind)
			return nil
		}
		return fmt.Errorf("it takes idle_timeout, key and send_flow_rem, not %s", excerpt(t.key))
	})
	r.actions = append(r.actions, insert.Action())
	return err
}

// String returns the action in the syntax of ovs-ofctl, with Insert-Flow as insert_flow.
func (a Action) String() string {
	if insert, ok := a.InsertFlow(); ok {
		return insert.format()
	}
	if answer, ok := a.Answer(); ok {
		return answer.format()
	}
	syntax, simple := simpleActions[a.Type]
	switch {
	case a.Type == Output && a.Arg == PortController:
		return fmt.Sprintf("CONTROLLER:%d", a.MaxLen)
	case a.Type == Output && a.Arg >= PortIn:
		return formatPort(a.Arg)
	case a.Type == Output:
		return "output:" + formatPort(a.Arg)
	case a.Type == SetField:
		if a.Field == VLANVID {
			a.Value.Lo |= VLANPresent
		}
		return "set_field:" + formatValue(a.Field, a.Value) + "->" + a.Field.String()
	case !simple:
		return fmt.Sprintf("action_%d", uint8(a.Type))
	case syntax.argument == decimalArgument:
		return fmt.Sprintf("%s:%d", syntax.names[0], a.Arg)
	case syntax.argument == ethTypeArgument:
		return fmt.Sprintf("%s:%#04x", syntax.names[0], a.Arg)
	}
	return syntax.names[0]
}

func (f InsertFlow) format() string {
	var options termList
	if f.IdleTimeout != 0 {
		options.addf("idle_timeout=%d", f.IdleTimeout)
	}
	if f.Key != FiveTuple {
		options.add("key=" + keyNames[f.Key])
	}
	if f.SendFlowRemoved {
		options.add("send_flow_rem")
	}
	if len(options) == 0 {
		return "insert_flow"
	}
	return "insert_flow(" + string(options) + ")"
}

func (l *termList) addActions(actions []Action) {
	for i := 0; i < len(actions); i++ {
		var next Action
		if actions[i].Type == EnsureVLAN && i+1 < len(actions) && actions[i+1].Type == SetField {
			next = actions[i+1]
		}
		switch next.Field {
		case VLANVID:
			l.addf("mod_vlan_vid:%d", next.Value.Lo&vlanIDBits)
			i++
		case VLANPCP:
			l.addf("mod_vlan_pcp:%d", next.Value.Lo)
			i++
		default:
			l.add(actions[i].String())
		}
	}
}

func formatActions(actions []Action) string {
	var l termList
	l.addActions(actions)
	return cmp.Or(string(l), "drop")
}
