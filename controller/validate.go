package controller

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

const (
	maxSwitches     = 4096
	maxNetworks     = 4096
	maxClasses      = 15
	maxHostsPerPort = 1024
	maxNameLength   = 64
	maxIdleTimeout  = time.Hour
	minPollInterval = 50 * time.Millisecond
)

// ConfigError is a fault in a Config.
type ConfigError struct {
	// Path names the field as the configuration file does: "switches[2].clients[0].port".
	Path  string
	Cause string
}

func (e *ConfigError) Error() string { return e.Path + ": " + e.Cause }

func fault(path, format string, args ...any) error {
	return &ConfigError{path, fmt.Sprintf(format, args...)}
}

// Validate returns the first fault as a *ConfigError.
func (c Config) Validate() error {
	c = c.withDefaults()
	err := c.check()
	if err == nil && c.mayHaveTooManyExits() {
		_, err = c.routeTable()
	}
	return err
}

// checkedRoutes is Validate for a caller that needs the table of routes.
func (c Config) checkedRoutes() (*fib.Table, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	return c.routeTable()
}

func (c Config) check() error {
	for _, check := range []func() error{c.checkSettings, c.checkSwitches, c.checkLabels, c.checkRouters, c.checkRoutes, c.checkLinks, c.checkClasses} {
		if err := check(); err != nil {
			return err
		}
	}
	return nil
}

func (c Config) checkSettings() error {
	address, secure := cutTLS(c.Listen)
	network, _, listenOK := splitAddress(address)
	files := []string{c.PrivateKey, c.Certificate, c.CACert}
	_, _, viewOK := splitAddress(c.View)
	switch t, m := c.Thresholds, c.Metrics; {
	case !slices.Contains([]Mode{Pinned, Reactive, ECMP}, c.Mode):
		return fault("mode", "%q is not pinned, reactive or ecmp", c.Mode)
	case !listenOK || secure && network != "tcp":
		return fault("listen", "%q is not tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH", c.Listen)
	case secure && slices.Contains(files, ""):
		return fault("listen", "ssl: needs all of private_key, certificate and ca_cert")
	case !secure && strings.Join(files, "") != "":
		return fault("listen", "%q has no TLS, so private_key, certificate and ca_cert would protect nothing: use ssl:HOST:PORT", c.Listen)
	case !viewOK && c.View != ViewOff:
		return fault("view", "%q is not HOST:PORT, unix:PATH or off", c.View)
	case c.IdleTimeout < time.Second || c.IdleTimeout > maxIdleTimeout || c.IdleTimeout%time.Second != 0:
		return fault("idle_timeout", "%v is not a whole number of seconds from 1s to 1h", c.IdleTimeout)
	case c.PollInterval < minPollInterval || c.PollInterval > time.Minute:
		return fault("poll_interval", "%v is not between %v and 1m", c.PollInterval, minPollInterval)
	case c.TreesPerRound < 0:
		return fault("trees_per_round", "%d is negative", c.TreesPerRound)
	case !(0 < t.Warning && t.Warning < t.Congestion && t.Congestion <= 1):
		return fault("thresholds", "need 0 < warning < congestion <= 1, not %v and %v", t.Warning, t.Congestion)
	case m.Normal > m.Warning || m.Warning > m.Congestion:
		return fault("metrics", "need normal <= warning <= congestion, not %d, %d and %d", m.Normal, m.Warning, m.Congestion)
	}
	return nil
}

func (c Config) checkLabels() error {
	// Each tree needs a second label to move to.
	needed := 0
	for _, sw := range c.Switches {
		needed += 2 * min(len(sw.Clients), 1) * (1 + len(c.Classes))
	}
	switch all, own := c.Tag.labels(), c.Labels; {
	case c.Tag != MPLS && c.Tag != VLAN:
		return fault("tag", "%q is not mpls or vlan", c.Tag)
	case c.Tag != MPLS && c.Mode != Pinned:
		return fault("tag", "%s needs the mode pinned, not %s", c.Tag, c.Mode)
	case own != all && c.Mode != Pinned:
		return fault("labels", "a range needs the mode pinned, not %s", c.Mode)
	case own.First < all.First || own.First > own.Last || own.Last > all.Last:
		return fault("labels", "need %d <= first <= last <= %d, not %d and %d", all.First, all.Last, own.First, own.Last)
	case int(own.Last-own.First)+1 < needed:
		return fault("labels", "%d to %d are too few: two for each PE and class make %d", own.First, own.Last, needed)
	}
	return nil
}

// splitAddress turns "unix:PATH", "tcp:HOST:PORT" or "HOST:PORT" into the arguments of net.Listen.
// An empty host means loopback: listening everywhere has to be asked for.
func splitAddress(text string) (network, address string, ok bool) {
	if path, found := strings.CutPrefix(text, "unix:"); found {
		return "unix", path, path != ""
	}
	host, port, err := net.SplitHostPort(strings.TrimPrefix(text, "tcp:"))
	if err != nil {
		return "", "", false
	}
	if host == "" {
		host = "127.0.0.1"
	}
	_, err = strconv.ParseUint(port, 10, 16)
	return "tcp", net.JoinHostPort(host, port), err == nil
}

func cutTLS(listen string) (address string, secure bool) { return strings.CutPrefix(listen, "ssl:") }

func checkName(path, name string, taken map[string]bool) error {
	switch {
	case name == "":
		return fault(path, "needs a name")
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fault(path+".name", "%q is not printable text", name)
	case utf8.RuneCountInString(name) > maxNameLength:
		return fault(path+".name", "is longer than %d characters", maxNameLength)
	case taken[name]:
		return fault(path+".name", "%q is taken", name)
	}
	taken[name] = true
	return nil
}

func (c Config) checkSwitches() error {
	if len(c.Switches) > maxSwitches {
		return fault("switches", "%d are more than the limit of %d", len(c.Switches), maxSwitches)
	}
	names, owners := map[string]bool{}, map[uint64]string{}
	var networks []netip.Prefix
	for i, sw := range c.Switches {
		path := fmt.Sprintf("switches[%d]", i)
		if err := checkName(path, sw.Name, names); err != nil {
			return err
		}
		if sw.DPID == 0 {
			return fault(path, "%q needs a dpid other than 0", sw.Name)
		}
		if owner, taken := owners[sw.DPID]; taken {
			return fault(path+".dpid", "%#x already belongs to %q", sw.DPID, owner)
		}
		owners[sw.DPID] = sw.Name
		for j, address := range sw.Addresses {
			if !address.IsGlobalUnicast() || address.Is4In6() || address.Zone() != "" {
				return fault(fmt.Sprintf("%s.addresses[%d]", path, j), "%v is not a unicast address", address)
			}
		}
		for j, client := range sw.Clients {
			path := fmt.Sprintf("%s.clients[%d]", path, j)
			if slices.ContainsFunc(sw.Clients[:j], func(other ClientPort) bool { return other.Port == client.Port }) {
				return fault(path+".port", "port %d is listed twice", client.Port)
			}
			if err := client.check(path, &networks); err != nil {
				return err
			}
		}
	}
	if len(networks) == 0 {
		return fault("switches", "no switch has clients, so there is nothing to route")
	}
	return nil
}

// check adds the port's networks to those seen so far.
func (p ClientPort) check(path string, networks *[]netip.Prefix) error {
	switch {
	case p.Port == 0 || p.Port > openflow.PortMax:
		return fault(path, "needs a port from 1 to %d", openflow.PortMax)
	case len(p.Gateways) == 0:
		return fault(path, "needs gateways, such as [198.18.1.1/24]")
	case len(p.Hosts) > maxHostsPerPort:
		return fault(path+".hosts", "%d are more than the limit of %d", len(p.Hosts), maxHostsPerPort)
	}
	for i, gateway := range p.Gateways {
		path := fmt.Sprintf("%s.gateways[%d]", path, i)
		address := gateway.Addr()
		switch overlap := slices.IndexFunc(*networks, gateway.Overlaps); {
		case !gateway.IsValid() || !address.IsGlobalUnicast() || address.Is4In6() || gateway.IsSingleIP():
			return fault(path, "%v is not a unicast address on a network with room for hosts", gateway)
		case address == gateway.Masked().Addr() && gateway.Bits() < address.BitLen()-1:
			return fault(path, "%v is a network: give the gateway's own address, such as %v/%d", gateway, address.Next(), gateway.Bits())
		case overlap >= 0:
			return fault(path, "%v overlaps %v", gateway, (*networks)[overlap])
		case len(*networks) == maxNetworks:
			return fault(path, "more networks than the limit of %d", maxNetworks)
		}
		*networks = append(*networks, gateway)
	}
	for i, host := range p.Hosts {
		if !slices.ContainsFunc(p.Gateways, func(g netip.Prefix) bool { return rules.IsHost(g, host) }) {
			return fault(fmt.Sprintf("%s.hosts[%d]", path, i), "%v is not a host on a network of port %d", host, p.Port)
		}
	}
	return nil
}

func (c Config) checkLinks() error {
	names := map[string]bool{}
	for _, sw := range c.Switches {
		names[sw.Name] = true
	}
	for _, router := range c.Routers {
		names[router.Name] = true
	}
	seen := map[[2]string]bool{}
	for i, link := range c.Links {
		path := fmt.Sprintf("links[%d]", i)
		for _, name := range []string{link.A, link.B} {
			if !names[name] {
				return fault(path, "no switch is named %q", name)
			}
		}
		switch {
		case link.A == link.B:
			return fault(path, "joins %q to itself", link.A)
		case seen[link.ends()]:
			return fault(path, "%q and %q are listed twice; one entry covers parallel links", link.A, link.B)
		case !(link.Mbps >= 0) || math.IsInf(link.Mbps, 0):
			return fault(path+".mbps", "%v is not a capacity", link.Mbps)
		}
		seen[link.ends()] = true
	}
	return nil
}

// ends is the same for both directions.
func (l Link) ends() [2]string { return [2]string{min(l.A, l.B), max(l.A, l.B)} }

func (c Config) checkClasses() error {
	if len(c.Classes) > maxClasses {
		return fault("classes", "%d are more than the limit of %d", len(c.Classes), maxClasses)
	}
	names := map[string]bool{defaultClass: true}
	for i, class := range c.Classes {
		path := fmt.Sprintf("classes[%d]", i)
		if err := checkName(path, class.Name, names); err != nil {
			return err
		}
		switch {
		case class.DSCP == nil && class.Protocol == 0 && class.Port == 0:
			return fault(path, "%q needs a dscp, a protocol or a port", class.Name)
		case class.DSCP != nil && *class.DSCP > 63:
			return fault(path+".dscp", "%d is more than 63", *class.DSCP)
		case class.Port != 0 && !slices.Contains([]uint8{0, 6, 17, 132}, class.Protocol):
			return fault(path+".port", "protocol %d has no ports; TCP, UDP and SCTP do", class.Protocol)
		}
	}
	return nil
}
