// Package controllerconfig reads and writes the controller's configuration file.
package controllerconfig

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"pepswitch/internal/textfile"
)

const formatVersion = 1

// file is the layout of the YAML file. A pointer tells a zero that was written from a key that was left out.
type file struct {
	Line           textfile.Line `yaml:"-"`
	Version        int           `yaml:"version"`
	Mode           text          `yaml:"mode,omitempty"`
	Tag            text          `yaml:"tag,omitempty"`
	Labels         labels        `yaml:"labels,omitempty,flow"`
	Listen         text          `yaml:"listen,omitempty"`
	PrivateKey     text          `yaml:"private_key,omitempty" empty:"refused"`
	Certificate    text          `yaml:"certificate,omitempty" empty:"refused"`
	CACert         text          `yaml:"ca_cert,omitempty" empty:"refused"`
	RefuseUnlisted bool          `yaml:"refuse_unlisted,omitempty" empty:"refused"`
	View           text          `yaml:"view,omitempty"`
	IdleTimeout    text          `yaml:"idle_timeout,omitempty"`
	PollInterval   text          `yaml:"poll_interval,omitempty"`
	TreesPerRound  text          `yaml:"trees_per_round,omitempty"`
	Thresholds     thresholds    `yaml:"thresholds,omitempty,flow"`
	Metrics        metrics       `yaml:"metrics,omitempty,flow"`
	Switches       []switchEntry `yaml:"switches"`
	Routers        []routerEntry `yaml:"routers,omitempty"`
	Links          []linkEntry   `yaml:"links,omitempty"`
	Classes        []classEntry  `yaml:"classes,omitempty"`
}

type labels struct {
	Line  textfile.Line `yaml:"-"`
	First *uint32       `yaml:"first,omitempty"`
	Last  *uint32       `yaml:"last,omitempty"`
}

type thresholds struct {
	Line       textfile.Line `yaml:"-"`
	Warning    *float64      `yaml:"warning,omitempty"`
	Congestion *float64      `yaml:"congestion,omitempty"`
}

type metrics struct {
	Line       textfile.Line `yaml:"-"`
	Normal     *uint32       `yaml:"normal,omitempty"`
	Warning    *uint32       `yaml:"warning,omitempty"`
	Congestion *uint32       `yaml:"congestion,omitempty"`
}

type switchEntry struct {
	Line      textfile.Line `yaml:"-"`
	Name      string        `yaml:"name"`
	DPID      text          `yaml:"dpid"`
	Addresses []text        `yaml:"addresses,omitempty,flow"`
	Clients   []clientEntry `yaml:"clients,omitempty"`
}

type clientEntry struct {
	Line       textfile.Line `yaml:"-"`
	Port       uint32        `yaml:"port"`
	Gateways   []text        `yaml:"gateways,flow"`
	Hosts      []text        `yaml:"hosts,omitempty,flow"`
	Routes     []routeEntry  `yaml:"routes,omitempty"`
	RoutesFile text          `yaml:"routes_file,omitempty" empty:"refused"`
}

type linkEntry struct {
	Line    textfile.Line `yaml:"-"`
	Between []string      `yaml:"between,flow"`
	Mbps    *float64      `yaml:"mbps,omitempty"`
}

// classEntry refuses an empty condition, without which the class would match more than was meant.
type classEntry struct {
	Line     textfile.Line `yaml:"-"`
	Name     string        `yaml:"name"`
	DSCP     *dscp         `yaml:"dscp,omitempty" empty:"refused"`
	Protocol text          `yaml:"protocol,omitempty" empty:"refused"`
	Port     *uint16       `yaml:"port,omitempty" empty:"refused"`
}

// text is a value with its line.
type text struct {
	Line  textfile.Line `yaml:"-"`
	value string
}

func (t *text) UnmarshalText(b []byte) error { t.value = strings.TrimSpace(string(b)); return nil }
func (t text) MarshalText() ([]byte, error)  { return []byte(t.value), nil }
func (t text) IsZero() bool                  { return t.value == "" }

// parseDPID reads hexadecimal, as the switch's --dpid does, with or without 0x and colons.
func parseDPID(s string) (uint64, error) {
	dpid, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(s), "0x"), ":", ""), 16, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a hexadecimal number of up to 16 digits", s)
	}
	return dpid, nil
}

// parseDuration takes a bare number as seconds.
func parseDuration(s string) (time.Duration, error) {
	for _, unit := range []string{"", "s"} {
		if d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(s, " ", "")) + unit); err == nil && d > 0 {
			return d, nil
		}
	}
	return 0, fmt.Errorf("%q is not a time above zero, such as 10s or 500ms", s)
}

func parseCount(s string) (int, error) {
	count, err := strconv.Atoi(s)
	if err != nil || count < 1 {
		return 0, fmt.Errorf("%q is not a whole number above zero", s)
	}
	return count, nil
}

func parseProtocol(s string) (uint8, error) {
	if number, named := map[string]uint8{"icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "sctp": 132}[strings.ToLower(s)]; named {
		return number, nil
	}
	number, err := strconv.ParseUint(s, 10, 8)
	if err != nil || number == 0 {
		return 0, fmt.Errorf("%q is not tcp, udp, sctp, icmp, icmpv6 or a number from 1 to 255", s)
	}
	return uint8(number), nil
}

func parseGateway(s string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address with its network's length, such as 198.18.1.1/24", s)
	}
	return prefix, nil
}

func parseHost(s string) (netip.Addr, error) {
	address, err := netip.ParseAddr(s)
	if err != nil {
		return address, fmt.Errorf("%.60q is not an IP address", s)
	}
	return address, nil
}
