package ofagent

import (
	"slices"
	"strings"

	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// An extension is a field that OpenFlow 1.3 lacks, in a form that Open vSwitch reads. The codec leaves it as bytes.
type extension struct {
	field flowtable.Field
	// name is the class, and the field's number above the bit that says "masked".
	name         [3]byte
	experimenter string
	size         int
}

// The first of each field is the one that Open vSwitch writes in 1.3, and so the one that is read back.
var extensions = []extension{
	{flowtable.TCPFlags, [3]byte{0xff, 0xff, 42 << 1}, "ONF\x00", 2},
	{flowtable.TCPFlags, [3]byte{0x00, 0x01, 34 << 1}, "", 2},   // NXM_NX_TCP_FLAGS
	{flowtable.TCPFlags, [3]byte{0x80, 0x00, 42 << 1}, "", 2},   // OpenFlow 1.5's
	{flowtable.IPFragment, [3]byte{0x00, 0x01, 26 << 1}, "", 1}, // NXM_NX_IP_FRAG
	{flowtable.IPTTL, [3]byte{0x00, 0x01, 29 << 1}, "", 1},      // NXM_NX_IP_TTL
}

func isExtension(f flowtable.Field) bool { return f > flowtable.IPv6ExtHdr }

// readExtensions gives the fields that the codec does not know the numbers that the tables have for them.
func readExtensions(fields openflow.Match) (read openflow.Match, err error) {
	if !slices.ContainsFunc(fields, func(x openflow.OXM) bool { return x.Unknown != "" }) {
		return fields, nil
	}
	read = slices.Clone(fields)
	for i := 0; i < len(read) && err == nil; i++ {
		if read[i].Unknown != "" {
			read[i], err = readExtension(read[i].Unknown)
		}
	}
	return read, err
}

func readExtension(encoded string) (x openflow.OXM, err error) {
	for _, e := range extensions {
		body, ok := strings.CutPrefix(encoded[4:], e.experimenter)
		if !ok || e.name != [3]byte{encoded[0], encoded[1], encoded[2] &^ 1} {
			continue
		}
		x.Field, x.HasMask = openflow.Field(e.field), encoded[2]&1 != 0
		if len(body) != e.size<<(encoded[2]&1) {
			return x, openflow.ErrMatchLength
		}
		x.Value.Lo, x.Mask.Lo = bigEndian(body[:e.size]), bigEndian(body[e.size:])
		return x, nil
	}
	return x, openflow.ErrMatchField
}

func bigEndian(digits string) (n uint64) {
	for _, digit := range []byte(digits) {
		n = n<<8 | uint64(digit)
	}
	return n
}

// describeExtension is the reverse of readExtension.
func describeExtension(x openflow.OXM) openflow.OXM {
	for _, e := range extensions {
		if openflow.Field(e.field) != x.Field {
			continue
		}
		numbers := []uint64{x.Value.Lo}
		if x.HasMask {
			e.name[2], numbers = e.name[2]|1, append(numbers, x.Mask.Lo)
		}
		encoded := append(append(e.name[:], byte(len(e.experimenter)+e.size*len(numbers))), e.experimenter...)
		for _, n := range numbers {
			encoded = append(encoded, []byte{byte(n >> 8), byte(n)}[2-e.size:]...)
		}
		return openflow.OXM{Unknown: string(encoded)}
	}
	return x
}
