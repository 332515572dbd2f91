package flowtable

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
)

// PortNames gives the numbers of the ports that rule text may call by name. A nil one allows only numbers.
type PortNames map[string]uint32

// reservedPorts names the ports from PortIn upwards.
var reservedPorts = [...]string{"IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL", "ANY"}

func reservedPort(name string) (uint32, bool) {
	for i, reserved := range reservedPorts {
		if strings.EqualFold(name, reserved) {
			return PortIn + uint32(i), true
		}
	}
	return PortAny, name == "none"
}

// parse reads a port. Between quotes stands a port's own name, even if it reads like a number or a reserved port.
func (names PortNames) parse(text string) (uint32, error) {
	if text == "" {
		return 0, errNoValue
	}
	if name, err := strconv.Unquote(text); err == nil && text[0] == '"' {
		return names.find(name)
	}
	if port, ok := reservedPort(text); ok {
		return port, nil
	}
	if text[0] < '0' || text[0] > '9' {
		return names.find(text)
	}
	n, err := parseNumber(text, math.MaxUint32)
	if err != nil {
		if port, unknown := names.find(text); unknown == nil {
			return port, nil
		}
	}
	if n <= math.MaxUint16 && uint16(n) >= uint16(PortIn&math.MaxUint16) { // OpenFlow 1.0's numbers for the reserved ports
		n |= 0xffff0000
	}
	return uint32(n), err
}

// find ignores letter case, as all of rule text does.
func (names PortNames) find(wanted string) (uint32, error) {
	var found []string
	for name := range names {
		if strings.EqualFold(name, wanted) {
			found = append(found, name)
		}
	}
	switch {
	case len(found) == 1:
		return names[found[0]], nil
	case len(found) > 1:
		slices.Sort(found)
		return 0, fmt.Errorf("the names %q differ only in letter case: give the port's number", found)
	case len(names) == 0:
		return 0, fmt.Errorf("%s is not a port number, and no port has a name here: name one with --port NUMBER=NAME", excerpt(wanted))
	}
	return 0, fmt.Errorf("no port is called %s; the ports are %.200s", excerpt(wanted), strings.Join(slices.Sorted(maps.Keys(names)), ", "))
}

func formatPort(port uint32) string {
	if port >= PortIn {
		return reservedPorts[port-PortIn]
	}
	return strconv.FormatUint(uint64(port), 10)
}
