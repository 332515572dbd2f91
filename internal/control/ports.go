package control

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/doctor"
)

// A PortSpec is an interface and the port number that it is to have, or 0 for any.
type PortSpec struct {
	Number    uint32
	Interface string
	Hook      dataplane.Hook // empty for the switch's
}

// ParseHook reads auto, xdp or tc.
func ParseHook(text string) (dataplane.Hook, error) {
	hook := dataplane.Hook(strings.ToLower(strings.TrimSpace(text)))
	if hook == "" || hook.Check() != nil {
		return "", errors.New("a hook is auto, xdp or tc")
	}
	return hook, nil
}

// An interface's name may have a comma too.
var hookOption = regexp.MustCompile(`(?i)^(.*),\s*hook\s*=(.*)$`)

// ParsePortSpec reads [NUMBER=]INTERFACE[,hook=HOOK].
func ParsePortSpec(text string) (spec PortSpec, err error) {
	if parts := hookOption.FindStringSubmatch(text); parts != nil {
		if spec.Hook, err = ParseHook(parts[2]); err != nil {
			return spec, err
		}
		text = parts[1]
	}
	number, name, numbered := strings.Cut(text, "=")
	if !numbered {
		name = text
	} else if spec.Number, err = ParsePortNumber(number); err != nil {
		return spec, err
	}
	spec.Interface = strings.TrimSpace(name)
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

// PortNames returns the names by which rules may call ports that have their numbers.
func PortNames(specs []PortSpec) flowtable.PortNames {
	names := flowtable.PortNames{}
	for _, spec := range specs {
		names[spec.Interface] = spec.Number
	}
	return names
}

// AddPort adds a port, given as ParsePortSpec reads it. Without a number it takes the lowest that is free.
func (c *Client) AddPort(ctx context.Context, spec string) (Port, error) {
	return call[Port](ctx, c, request{method: http.MethodPost, path: "/ports", query: url.Values{"port": {spec}}})
}

func (s *Server) addPort(r *http.Request) (Port, error) {
	spec, err := ParsePortSpec(r.FormValue("port"))
	if err != nil {
		return Port{}, err
	}
	s.changingPorts.Lock()
	defer s.changingPorts.Unlock()
	if spec.Number == 0 {
		spec.Number = 1
		for _, port := range s.Switch.Ports() { // They come by rising number.
			if port.Number == spec.Number {
				spec.Number++
			}
		}
	}
	if err := s.Switch.AddPorts(map[uint32]dataplane.Interface{spec.Number: {Name: spec.Interface, Hook: spec.Hook}}); err != nil {
		return Port{}, err
	}
	return s.findPort(fmt.Sprint(spec.Number))
}

// RemovePort removes a port, given by its number or its interface, and returns it as it last was.
func (c *Client) RemovePort(ctx context.Context, port string) (Port, error) {
	return call[Port](ctx, c, request{method: http.MethodDelete, path: "/ports", query: url.Values{"port": {port}}})
}

func (s *Server) removePort(r *http.Request) (Port, error) {
	s.changingPorts.Lock()
	defer s.changingPorts.Unlock()
	port, err := s.findPort(r.FormValue("port"))
	if err != nil {
		return Port{}, err
	}
	return port, s.Switch.RemovePort(port.Number)
}

// findPort prefers a number, since an interface may be named like one. It takes LOCAL last, for the same reason.
func (s *Server) findPort(text string) (Port, error) {
	ports := s.Switch.Ports()
	i := slices.IndexFunc(ports, func(port dataplane.PortInfo) bool { return fmt.Sprint(port.Number) == text })
	if i < 0 {
		i = slices.IndexFunc(ports, func(port dataplane.PortInfo) bool { return port.Name == text })
	}
	if i < 0 && strings.EqualFold(text, "LOCAL") {
		i = slices.IndexFunc(ports, func(port dataplane.PortInfo) bool { return port.Number == flowtable.PortLocal })
	}
	if i < 0 {
		return Port{}, fmt.Errorf("the switch has no port %s", text)
	}
	return describePort(ports[i]), nil
}

// Examine has the switch check its host and ports, as it sees them from its namespace and with its privileges.
func (c *Client) Examine(ctx context.Context) ([]doctor.Check, error) {
	return call[[]doctor.Check](ctx, c, request{method: http.MethodGet, path: "/doctor"})
}

func (s *Server) examine(*http.Request) ([]doctor.Check, error) {
	checks := doctor.Host()
	for _, port := range s.Switch.Ports() {
		if port.Number != flowtable.PortLocal {
			checks = append(checks, doctor.Attached(port)...)
		}
	}
	return checks, nil
}
