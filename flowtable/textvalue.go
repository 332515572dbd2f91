package flowtable

import (
	"encoding/binary"
	"fmt"
	"math"
	"net/netip"
	"strconv"
	"strings"
)

// notation is how a field's values are written.
type notation uint8

const (
	inDecimal notation = iota
	inHex
	asPort
	asMAC
	asIPv4
	asIPv6
)

var notations = [NumFields]notation{
	InPort: asPort, InPhyPort: asPort,
	Metadata: inHex, TunnelID: inHex, IPv6FlowLabel: inHex, IPv6ExtHdr: inHex, EthType: inHex, TCPFlags: inHex,
	EthDst: asMAC, EthSrc: asMAC, ARPSHA: asMAC, ARPTHA: asMAC, IPv6NDSLL: asMAC, IPv6NDTLL: asMAC,
	IPv4Src: asIPv4, IPv4Dst: asIPv4, ARPSPA: asIPv4, ARPTPA: asIPv4,
	IPv6Src: asIPv6, IPv6Dst: asIPv6, IPv6NDTarget: asIPv6,
}

func parseValue(f Field, text string) (Value, error) {
	if text == "" {
		return Value{}, errNoValue
	}
	switch notations[f] {
	case asPort:
		port, err := PortNames(nil).parse(text)
		return Value{Lo: uint64(port)}, err
	case asMAC:
		return parseMAC(text)
	case asIPv4:
		if a, err := netip.ParseAddr(text); err == nil && a.Is4() {
			return Value{Lo: uint64(binary.BigEndian.Uint32(a.AsSlice()))}, nil
		}
		return Value{}, fmt.Errorf("%s is not an IPv4 address", excerpt(text))
	case asIPv6:
		if a, err := netip.ParseAddr(text); err == nil && a.Is6() && a.Zone() == "" {
			b := a.As16()
			return Value{Hi: binary.BigEndian.Uint64(b[:]), Lo: binary.BigEndian.Uint64(b[8:])}, nil
		}
		return Value{}, fmt.Errorf("%s is not an IPv6 address", excerpt(text))
	default:
		n, err := parseNumber(text, f.FullMask().Lo)
		return Value{Lo: n}, err
	}
}

// parseMAC takes one or two digits for each byte, as ovs-ofctl does and net.ParseMAC does not.
func parseMAC(text string) (Value, error) {
	var v Value
	parts := strings.SplitN(text, ":", 6)
	for _, part := range parts {
		b, err := strconv.ParseUint(part, 16, 8)
		if err != nil || len(parts) != 6 {
			return Value{}, fmt.Errorf("%s is not a MAC address such as 02:00:00:00:00:01", excerpt(text))
		}
		v.Lo = v.Lo<<8 | b
	}
	return v, nil
}

// parseMask reads a mask in the field's notation. That of an IP address may be a prefix length.
func parseMask(f Field, text string) (Value, error) {
	if isAddress := notations[f] >= asIPv4; isAddress && text != "" && !strings.ContainsAny(text, ".:") {
		length, err := strconv.ParseUint(text, 10, 8)
		if err != nil || int(length) > f.Bits() {
			return Value{}, fmt.Errorf("%s is not a prefix length from 0 to %d", excerpt(text), f.Bits())
		}
		return leadingOnes(f, int(length)), nil
	}
	if text == "-1" {
		return f.FullMask(), nil
	}
	return parseValue(f, text)
}

// leadingOnes returns the mask of the first length bits of an IP address.
func leadingOnes(f Field, length int) Value {
	const ones = uint64(math.MaxUint64)
	zeros := f.Bits() - length
	return Value{Hi: ones << max(zeros-64, 0), Lo: ones << zeros}.masked(f.FullMask())
}

func formatValue(f Field, v Value) string {
	if f >= NumFields {
		return fmt.Sprintf("%#x", v.Lo)
	}
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], v.Hi)
	binary.BigEndian.PutUint64(b[8:], v.Lo)
	switch notations[f] {
	case asPort:
		return formatPort(uint32(v.Lo))
	case asMAC:
		return fmt.Sprintf("%02x:%02x:%02x:%02x:%02x:%02x", b[10], b[11], b[12], b[13], b[14], b[15])
	case asIPv4:
		return netip.AddrFrom4([4]byte(b[12:])).String()
	case asIPv6:
		return netip.AddrFrom16(b).String()
	case inHex:
		if f == EthType {
			return fmt.Sprintf("%#04x", v.Lo)
		}
		return fmt.Sprintf("%#x", v.Lo)
	default:
		return strconv.FormatUint(v.Lo, 10)
	}
}

func formatMasked(f Field, v, mask Value) string {
	if notations[f] <= inHex {
		return fmt.Sprintf("%#x/%#x", v.Lo, mask.Lo)
	}
	if length := mask.onesCount(); notations[f] >= asIPv4 && mask == leadingOnes(f, length) {
		return formatValue(f, v) + "/" + strconv.Itoa(length)
	}
	return formatValue(f, v) + "/" + formatValue(f, mask)
}
