package flowtable

import (
	"errors"
	"fmt"
	"math"
	"strings"
)

var errPartOfField = errors.New("OpenFlow 1.3 sets whole fields, not some of their bits")

func destination(name string) (Field, error) {
	f, ok := fieldNames[name]
	if !ok {
		return 0, unknownName("field", name)
	}
	return f, nil
}

// setField reads VALUE->FIELD.
func (r *actionReader) setField(text string) error {
	value, name, ok := strings.Cut(text, "->")
	if !ok {
		return errors.New("write set_field:VALUE->FIELD without spaces")
	}
	f, err := destination(name)
	if err != nil {
		return err
	}
	if value, maskText, hasMask := strings.Cut(value, "/"); hasMask {
		if f >= NumFields {
			return errPartOfField
		}
		if mask, err := parseMask(f, maskText); err != nil || mask != f.FullMask() {
			return errPartOfField
		}
		return r.set(f, value)
	}
	return r.set(f, value)
}

// set adds the actions that give a field, under any of its names, the value in text.
func (r *actionReader) set(f Field, text string) error {
	var v Value
	var err error
	switch f {
	case typeOfService:
		f = IPDSCP
		v, err = parseTOS(text)
	case plainVLAN:
		f = VLANVID
		v.Lo, err = parseNumber(text, vlanIDBits)
	case vlanControl:
		err = errors.New("set vlan_vid and vlan_pcp one at a time")
	case transportSrc, transportDst:
		v.Lo, err = parseNumber(text, math.MaxUint16)
	case mplsTTL:
		v.Lo, err = parseNumber(text, math.MaxUint8)
	default:
		v, err = parseValue(f, text)
	}
	if err == nil {
		r.store(f, v)
	}
	return err
}

func (r *actionReader) store(f Field, v Value) {
	switch f {
	case IPTTL:
		r.actions = append(r.actions, Action{Type: SetIPTTL, Arg: uint32(v.Lo)})
		return
	case mplsTTL:
		r.actions = append(r.actions, Action{Type: SetMPLSTTL, Arg: uint32(v.Lo)})
		return
	case transportSrc, transportDst:
		// Where the match leaves the protocol open, only the action that suits the packet has an effect.
		protocols := []uint8{numberTCP, numberUDP, numberSCTP}
		if p := r.known.protocol; p == numberTCP || p == numberUDP || p == numberSCTP {
			protocols = []uint8{p}
		}
		for _, protocol := range protocols {
			r.store(transportFields[protocol]+f-transportSrc, v)
		}
		return
	case VLANVID:
		v.Lo |= VLANPresent
	case ICMPv4Type, ICMPv4Code:
		if r.known.protocol == numberICMPv6 {
			f += ICMPv6Type - ICMPv4Type
		}
	}
	r.actions = append(r.actions, Action{Type: SetField, Field: f, Value: v})
}

// A subfield is a range of bits in a field, as load names it.
type subfield struct {
	field Field
	bits  string
}

// wholeSubfields has the ranges that are a whole field under another name.
var wholeSubfields = map[subfield]Field{
	{vlanControl, "0..11"}: plainVLAN, {VLANVID, "0..11"}: plainVLAN, {vlanControl, "13..15"}: VLANPCP,
	{typeOfService, "2..7"}: IPDSCP, {IPv6FlowLabel, "0..19"}: IPv6FlowLabel,
}

// load reads NUMBER->FIELD[], which is how ovs-ofctl prints set_field over OpenFlow 1.0.
// It prints an IPv6 address as two loads, and load takes the second from s.
func (r *actionReader) load(text string, s *scanner) error {
	number, to, err := splitLoad(text)
	if err != nil {
		return err
	}
	f := to.field
	if whole, ok := wholeSubfields[to]; ok {
		f = whole
	} else if f.Bits() == 128 && to.bits == "0..63" {
		return r.loadIPv6(f, number, s)
	} else if to.bits != "" && to.bits != fmt.Sprintf("0..%d", f.Bits()-1) {
		return errPartOfField
	}
	if f >= NumFields {
		return r.set(f, number)
	}
	n, err := parseNumber(number, f.FullMask().Lo)
	r.store(f, Value{Lo: n})
	return err
}

func (r *actionReader) loadIPv6(f Field, lowText string, s *scanner) error {
	t, _ := s.next()
	highText, to, err := splitLoad(t.value)
	if t.key != "load" || err != nil || to != (subfield{f, "64..127"}) {
		return errPartOfField
	}
	var v Value
	if v.Lo, err = parseNumber(lowText, math.MaxUint64); err != nil {
		return err
	}
	v.Hi, err = parseNumber(highText, math.MaxUint64)
	r.store(f, v)
	return err
}

func splitLoad(text string) (number string, to subfield, err error) {
	number, name, ok := strings.Cut(text, "->")
	name, bits, opened := strings.Cut(name, "[")
	bits, closed := strings.CutSuffix(bits, "]")
	if !ok || opened != closed {
		return "", subfield{}, errors.New("write load:NUMBER->FIELD[] without spaces")
	}
	f, err := destination(name)
	return number, subfield{f, bits}, err
}
