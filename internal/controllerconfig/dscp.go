package controllerconfig

import (
	"fmt"
	"strconv"
	"strings"
)

const maxDSCP = 63

// dscp is a code point, written as a number or by its name in IANA's registry.
type dscp uint8

func (d *dscp) UnmarshalText(text []byte) error {
	word := strings.ToLower(strings.TrimSpace(string(text)))
	if value, named := dscpNames()[word]; named {
		*d = value
		return nil
	}
	digits, base := strings.ReplaceAll(word, "_", ""), 10
	if hex, ok := strings.CutPrefix(digits, "0x"); ok {
		digits, base = hex, 16
	}
	value, err := strconv.ParseUint(digits, base, 8)
	if err != nil || value > maxDSCP {
		return fmt.Errorf("%q is not a number from 0 to %d, or a name such as EF, AF41 or CS6", text, maxDSCP)
	}
	*d = dscp(value)
	return nil
}

func dscpNames() map[string]dscp {
	names := map[string]dscp{"be": 0, "df": 0, "default": 0, "le": 1, "voice-admit": 44, "ef": 46}
	for class := range dscp(8) {
		names[fmt.Sprintf("cs%d", class)] = class << 3
		for drop := dscp(1); drop <= 3 && 1 <= class && class <= 4; drop++ {
			names[fmt.Sprintf("af%d%d", class, drop)] = class<<3 | drop<<1
		}
	}
	return names
}
