package flowtable

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

const (
	vlanIDBits   = VLANPresent - 1
	vlanPCPShift = 13
	noVLAN       = 0xffff // in dl_vlan
)

// matchReader gathers the terms of a match. It reads their values last, because
// what nw_src or tp_dst means depends on terms that may follow it.
type matchReader struct {
	ports   PortNames
	match   Match
	pending []fieldTerm
}

type fieldTerm struct {
	term
	field Field
}

func (r *matchReader) add(t term) error {
	if f, ok := fieldNames[t.key]; ok && f != mplsTTL {
		if t.value != "*" {
			r.pending = append(r.pending, fieldTerm{t, f})
		}
		return nil
	}
	i := slices.IndexFunc(shorthands, func(s shorthand) bool { return s.name == t.key })
	if i < 0 {
		return unknownName("field", t.key)
	}
	err := r.require(EthType, Value{Lo: uint64(shorthands[i].ethType)}, EthType.FullMask(), false)
	if protocol := shorthands[i].protocol; protocol != 0 && err == nil {
		err = r.require(IPProto, Value{Lo: uint64(protocol)}, IPProto.FullMask(), false)
	}
	return cmp.Or(t.noValue(), t.blame(err))
}

func (r *matchReader) finish() (Match, error) {
	stage := func(t fieldTerm) int { return slices.Index([]Field{IPProto, EthType}, t.field) }
	slices.SortStableFunc(r.pending, func(a, b fieldTerm) int { return stage(b) - stage(a) })
	impliesTag := false
	for _, t := range r.pending {
		if err := r.read(t.field, t.value); err != nil {
			return Match{}, t.blame(err)
		}
		impliesTag = impliesTag || t.field == VLANPCP
	}
	if tag := (Value{Lo: VLANPresent}); impliesTag && !r.match.given.has(VLANVID) {
		if err := r.match.SetMasked(VLANVID, tag, tag); err != nil {
			return Match{}, err
		}
	}
	return r.match, cmp.Or(r.checkPrerequisites(), r.match.Validate())
}

// checkPrerequisites calls each field by the name that the text gave it.
func (r *matchReader) checkPrerequisites() error {
	known := r.match.layers()
	for _, t := range r.pending {
		f, _ := known.meaning(t.field) // read has reported any error
		if f == typeOfService {
			f = IPDSCP
		}
		if missing := known.missingFor(f); missing != "" {
			return refuse(BadPrerequisite, "%s needs a match on %s", t.key, missing)
		}
	}
	return nil
}

func (r *matchReader) read(named Field, text string) error {
	f, err := r.match.layers().meaning(named)
	if err != nil {
		return err
	}
	switch f {
	case typeOfService:
		dscp, err := parseTOS(text)
		return cmp.Or(err, r.require(IPDSCP, dscp, IPDSCP.FullMask(), false))
	case InPort, InPhyPort:
		if !strings.Contains(text, "/") {
			port, err := r.ports.parse(text)
			return cmp.Or(err, r.require(f, Value{Lo: uint64(port)}, f.FullMask(), false))
		}
	case plainVLAN:
		return r.readVLAN(text)
	case vlanControl:
		return r.readVLANControl(text)
	}
	if isWorded(f, text) {
		w, err := parseWording(f, text)
		return cmp.Or(err, r.require(f, Value{Lo: w.value}, Value{Lo: cmp.Or(w.mask, f.FullMask().Lo)}, w.mask != 0))
	}
	text, maskText, hasMask := strings.Cut(text, "/")
	v, err := parseValue(f, text)
	mask := f.FullMask()
	if hasMask && err == nil {
		mask, err = parseMask(f, maskText)
	}
	if err != nil {
		return err
	}
	if f == VLANVID && !hasMask && v.Lo != 0 { // without the bit it could match nothing
		v.Lo |= VLANPresent
	}
	return r.require(f, v.masked(mask), mask, hasMask)
}

// require sets a field, which may be repeated with the same value, as in "ip,tcp".
func (r *matchReader) require(f Field, v, mask Value, hasMask bool) error {
	if old, oldMask, given := r.match.Get(f); given {
		if old != v || oldMask != mask {
			return fmt.Errorf("%v is given twice, with different values", f)
		}
		return nil
	}
	if hasMask {
		return r.match.SetMasked(f, v, mask)
	}
	return r.match.Set(f, v)
}

func parseTOS(text string) (Value, error) {
	tos, err := parseNumber(text, math.MaxUint8)
	if err == nil && tos&3 != 0 {
		err = errors.New("the value is the DSCP times 4; nw_ecn has the low two bits")
	}
	return Value{Lo: tos >> 2}, err
}

func (r *matchReader) readVLAN(text string) error {
	var vid Value
	if n, _ := parseNumber(text, noVLAN); n != noVLAN {
		id, err := parseNumber(text, vlanIDBits)
		if err != nil {
			return err
		}
		vid.Lo = id | VLANPresent
	}
	return r.require(VLANVID, vid, VLANVID.FullMask(), false)
}

func (r *matchReader) readVLANControl(text string) error {
	text, maskText, hasMask := strings.Cut(text, "/")
	control, err := parseNumber(text, math.MaxUint16)
	mask := uint64(math.MaxUint16)
	if hasMask && err == nil {
		mask, err = parseNumber(maskText, math.MaxUint16)
	}
	control &= mask
	part := func(f Field, shift int) {
		v, m := Value{Lo: control >> shift}.masked(f.FullMask()), Value{Lo: mask >> shift}.masked(f.FullMask())
		if err == nil && m.Lo != 0 {
			err = r.require(f, v, m, m != f.FullMask())
		}
	}
	part(VLANVID, 0)
	if untagged := control == 0 && mask&VLANPresent != 0; !untagged {
		part(VLANPCP, vlanPCPShift)
	}
	return err
}

// String returns the match in the syntax of ovs-ofctl. It is empty for the match of all packets.
func (m *Match) String() string {
	var l termList
	m.format(&l)
	return string(l)
}

func (m *Match) format(l *termList) {
	var told fieldSet
	for _, s := range shorthands {
		if m.value.EthType == s.ethType && (s.protocol == 0 || m.value.IPProto == s.protocol) {
			l.add(s.name)
			if told = 1 << EthType; s.protocol != 0 {
				told |= 1 << IPProto
			}
			break
		}
	}
	for f := range m.Fields() {
		v, mask, _ := m.Get(f)
		name := cmp.Or(matchNames[f], f.String())
		switch words := m.wordsFor(f); {
		case told.has(f):
		case words != "":
			l.add(name + "=" + words)
		case m.HasMask(f):
			l.add(name + "=" + formatMasked(f, v, mask))
		case f == VLANVID && v.Lo&VLANPresent != 0:
			l.addf("dl_vlan=%d", v.Lo&vlanIDBits)
		case f == VLANVID:
			l.addf("vlan_tci=%#04x/0x1fff", v.Lo)
		default:
			l.add(name + "=" + formatValue(f, v))
		}
	}
}
