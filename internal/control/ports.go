package control

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"pepswitch/flowtable"
)

// A PortSpec is an interface and the port number that it is to have, or 0 for any.
type PortSpec struct {
	Number    uint32
	Interface string
}

// ParsePortSpec reads NUMBER=INTERFACE or INTERFACE.
func ParsePortSpec(text string) (PortSpec, error) {
	number, name, numbered := strings.Cut(text, "=")
	spec := PortSpec{Interface: strings.TrimSpace(text)}
	if numbered {
		parsed, err := ParsePortNumber(number)
		if err != nil {
			return spec, err
		}
		spec = PortSpec{parsed, strings.TrimSpace(name)}
	}
	if spec.Interface == "" {
		return spec, errors.New("want NUMBER=INTERFACE or INTERFACE")
	}
	return spec, nil
}

// ParsePortNumber reads the number of a real port.
func ParsePortNumber(text string) (uint32, error) {
	number, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil || number == 0 || uint32(number) > flowtable.MaxPort {
		return 0, fmt.Errorf("a port's number is from 1 to %d, not %q", flowtable.MaxPort, text)
	}
	return uint32(number), nil
}

// NumberPorts gives each port without a number the next free one after the port before it.
func NumberPorts(specs []PortSpec) ([]PortSpec, error) {
	specs = slices.Clone(specs)
	numbers, names := map[uint32]string{}, map[string]bool{}
	for _, spec := range specs {
		if other, taken := numbers[spec.Number]; taken && spec.Number != 0 {
			return nil, fmt.Errorf("%s and %s are both port %d", other, spec.Interface, spec.Number)
		}
		if names[spec.Interface] {
			return nil, fmt.Errorf("%s is given as a port twice", spec.Interface)
		}
		numbers[spec.Number], names[spec.Interface] = spec.Interface, true
	}
	var previous uint32
	for i := range specs {
		for next := previous + 1; specs[i].Number == 0; next++ {
			if _, taken := numbers[next]; !taken {
				specs[i].Number, numbers[next] = next, specs[i].Interface
			}
		}
		previous = specs[i].Number
	}
	return specs, nil
}
