package controller

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"pepswitch/controller/internal/frr"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

const maxRouters = 256

// Router is a P node that runs FRR. It is given static LSPs over SSH, and its counters are read by SNMP.
type Router struct {
	Name    string
	Address netip.Addr
	// Namespace is the path of a network namespace from which to reach Address, if not the controller's own.
	Namespace string
	// SSHPort defaults to 22.
	SSHPort uint16
	User    string
	// PrivateKey names the file with the user's key.
	PrivateKey string
	// HostKey is the router's public key, as its .pub file has it.
	HostKey string
	SNMP    SNMP
	// Links are those to switches that LLDP does not find.
	Links []RouterLink
}

// SNMP has a Community for version 2c, or a User for version 3 with authentication and AES-128.
type SNMP struct {
	// Port defaults to 161.
	Port      uint16
	Community string
	// Auth is "sha", "sha512" or by default "sha256". PrivacyPassword defaults to Password.
	User, Auth, Password, PrivacyPassword string
}

// RouterLink joins an interface of a router to a port of a listed switch.
type RouterLink struct {
	Interface string
	Switch    string
	Port      uint32
}

// id takes the place of a datapath id.
func (r Router) id() uint64 { return rules.Digest([]byte("router "+r.Name)) | 1<<63 }

func (c Config) access(r Router) frr.Config {
	snmp := frr.SNMP(r.SNMP)
	snmp.Port, snmp.Auth = cmp.Or(snmp.Port, 161), cmp.Or(snmp.Auth, "sha256")
	return frr.Config{
		Namespace: r.Namespace, SSH: netip.AddrPortFrom(r.Address, cmp.Or(r.SSHPort, 22)), User: r.User, PrivateKey: r.PrivateKey,
		HostKey: r.HostKey, SNMP: snmp, PollInterval: c.PollInterval, FirstLabel: c.Labels.First, LastLabel: c.Labels.Last,
	}
}

func (c Config) checkRouters() error {
	switch {
	case len(c.Routers) == 0:
		return nil
	case len(c.Routers) > maxRouters:
		return fault("routers", "%d are more than the limit of %d", len(c.Routers), maxRouters)
	case c.Mode != Pinned || c.Tag != MPLS:
		return fault("routers", "need the mode pinned and the tag mpls, not %s and %s", c.Mode, c.Tag)
	case c.Labels == MPLS.labels():
		return fault("routers", "need a range of labels that nothing else uses on them, as in \"labels: {first: 30000, last: 39999}\"")
	}
	names, switches := map[string]bool{}, map[string]Switch{}
	for _, sw := range c.Switches {
		names[sw.Name], switches[sw.Name] = true, sw
	}
	// Each interface and each port may have one link.
	ends := map[RouterLink]bool{}
	for i, r := range c.Routers {
		path := fmt.Sprintf("routers[%d]", i)
		if err := cmp.Or(checkName(path, r.Name, names), r.check(path), r.SNMP.check(path+".snmp")); err != nil {
			return err
		}
		for j, other := range c.Routers[:i] {
			if a, b := c.access(r), c.access(other); a.SSH == b.SSH && a.Namespace == b.Namespace {
				return fault(path+".address", "%v is also that of routers[%d]", r.Address, j)
			}
		}
		if slices.ContainsFunc(c.Switches, func(sw Switch) bool { return sw.DPID == r.id() }) {
			return fault(path+".name", "gives the id %#x, which a switch has", r.id())
		}
		for j, link := range r.Links {
			path := fmt.Sprintf("%s.links[%d]", path, j)
			near, far := RouterLink{Interface: link.Interface, Switch: r.Name}, RouterLink{Switch: link.Switch, Port: link.Port}
			switch sw, listed := switches[link.Switch]; {
			case link.Interface == "" || link.Port == 0 || link.Port > openflow.PortMax:
				return fault(path, "needs both its ends, as in {interface: eth1, switch: west, port: 2}")
			case !listed:
				return fault(path, "no switch is named %q", link.Switch)
			case slices.ContainsFunc(sw.Clients, func(client ClientPort) bool { return client.Port == link.Port }):
				return fault(path, "port %d of %s is a client port", link.Port, link.Switch)
			case ends[near] || ends[far]:
				return fault(path, "%q or port %d of %s has another link", link.Interface, link.Port, link.Switch)
			}
			ends[near], ends[far] = true, true
		}
	}
	return nil
}

// check quotes no value, since a secret may have been put in the wrong place.
func (r Router) check(path string) error {
	switch _, err := frr.ParseHostKey(r.HostKey); {
	case !r.Address.IsValid() || r.Address.IsUnspecified() || r.Address.IsMulticast():
		return fault(path+".address", "needs the router's IP address")
	case r.User == "":
		return fault(path+".user", "needs the user who runs vtysh")
	case r.PrivateKey == "" || strings.Contains(r.PrivateKey, "PRIVATE KEY"):
		return fault(path+".private_key", "needs the path of the user's key")
	case err != nil:
		return fault(path+".host_key", "needs the router's public key, as in /etc/ssh/ssh_host_ed25519_key.pub there")
	}
	return nil
}

func (s SNMP) check(path string) error {
	const shortest = 8 // RFC 3414
	switch _, known := frr.AuthProtocols[s.Auth]; {
	case s.User == "" && (s.Community == "" || s.Auth+s.Password+s.PrivacyPassword != "") || s.User != "" && s.Community != "":
		return fault(path, "needs either a community, or a user and a password")
	case s.User == "":
	case !known && s.Auth != "":
		return fault(path+".auth", "is not sha, sha256 or sha512")
	case len(s.Password) < shortest || len(cmp.Or(s.PrivacyPassword, s.Password)) < shortest:
		return fault(path, "needs passwords of at least %d characters", shortest)
	}
	return nil
}
