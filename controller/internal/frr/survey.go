package frr

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Interface is an Ethernet interface of a router.
type Interface struct {
	Name string
	// Index is its port number, and its ifIndex in SNMP.
	Index     uint32
	MAC       [6]byte
	Up        bool
	SpeedMbps uint32
	// Address is its own on a /30 or /31, and NextHop the other one there. Without such a network it carries no labels.
	Address, NextHop netip.Addr
	// Adjacent says that the OSPF database has a link here.
	Adjacent bool
}

// survey is a router as it was seen at one time.
type survey struct {
	interfaces []Interface
	// lsps has the static next hops of each label in the controller's range.
	lsps map[uint32][]nextHop
}

type nextHop struct {
	Type      string
	OutLabel  uint32
	Installed bool
	Nexthop   netip.Addr
}

// Of a router-LSA's links, only those with a full neighbour have this key. The keys around it differ between versions.
var ospfLink = regexp.MustCompile(`"routerInterfaceAddress":\s*"([0-9.]+)"`)

func (v *vtysh) look(config Config) (seen survey, err error) {
	var interfaces map[string]shownInterface
	if err := v.show("show interface json", &interfaces); err != nil {
		return seen, err
	}
	var table map[uint32]struct{ Nexthops []nextHop }
	if err := v.show("show mpls table json", &table); err != nil {
		return seen, err
	}
	database, err := v.run("show ip ospf database router self-originate json")
	if err != nil {
		return seen, err
	}
	adjacent := map[string]bool{}
	for _, link := range ospfLink.FindAllStringSubmatch(database, -1) {
		adjacent[link[1]] = true
	}
	for name, shown := range interfaces {
		if i, ok := shown.parse(name); ok {
			i.Adjacent = adjacent[i.Address.String()]
			seen.interfaces = append(seen.interfaces, i)
		}
	}
	slices.SortFunc(seen.interfaces, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	seen.lsps = map[uint32][]nextHop{}
	for label, lsp := range table {
		static := slices.DeleteFunc(lsp.Nexthops, func(hop nextHop) bool { return hop.Type != "Static" })
		if config.FirstLabel <= label && label <= config.LastLabel && len(static) > 0 {
			seen.lsps[label] = static
		}
	}
	return seen, v.renew(strings.Contains(database, "is not running"))
}

func (v *vtysh) show(command string, into any) error {
	output, err := v.run(command)
	if err != nil {
		return err
	}
	if json.Unmarshal([]byte(output), into) != nil {
		return fmt.Errorf("vtysh answers %q with %.200q", command, strings.TrimSpace(output))
	}
	return nil
}

type shownInterface struct {
	OperationalStatus, HardwareAddress string
	Index                              uint32
	Speed                              int64
	IPAddresses                        []struct{ Address string }
}

func (s shownInterface) parse(name string) (i Interface, ethernet bool) {
	mac, _ := net.ParseMAC(s.HardwareAddress)
	if len(mac) != 6 || s.Index == 0 {
		return i, false
	}
	i = Interface{Name: name, Index: s.Index, MAC: [6]byte(mac), Up: s.OperationalStatus == "up"}
	const fastest = 4_000_000 // an unknown speed shows as all ones
	if 0 < s.Speed && s.Speed <= fastest {
		i.SpeedMbps = uint32(s.Speed)
	}
	for _, shown := range s.IPAddresses {
		if own, _ := netip.ParsePrefix(shown.Address); own.Addr().Is4() && (own.Bits() == 30 || own.Bits() == 31) {
			other := own.Addr().As4()
			other[3] ^= 1<<(32-own.Bits()) - 1
			i.Address, i.NextHop = own.Addr(), netip.AddrFrom4(other)
			break
		}
	}
	return i, true
}

func (v survey) find(match func(Interface) bool) (Interface, bool) {
	for _, i := range v.interfaces {
		if i.NextHop.IsValid() && match(i) {
			return i, true
		}
	}
	return Interface{}, false
}

// exit finds the interface of an LSP, if that is one which the controller could have made.
func (v survey) exit(label uint32, hops []nextHop) (Interface, bool) {
	return v.find(func(i Interface) bool {
		return len(hops) == 1 && hops[0].OutLabel == label && hops[0].Nexthop == i.NextHop
	})
}

// plan returns the commands that give the router these ports for its labels and no other labels, and the labels that
// are not yet so. Commands are made of numbers and IPv4 addresses only, so no text can get into one.
func (v survey) plan(ports map[uint32]uint32) (commands []string, unsettled []uint32) {
	right := map[uint32]bool{}
	for label, hops := range v.lsps {
		out, ours := v.exit(label, hops)
		if right[label] = ours && out.Index == ports[label]; !right[label] {
			commands = append(commands, fmt.Sprintf("no mpls lsp %d", label))
		}
		// On an interface that is down, FRR installs the LSP when it comes up.
		if !right[label] || out.Up && !hops[0].Installed {
			unsettled = append(unsettled, label)
		}
	}
	for label, port := range ports {
		if out, exists := v.find(func(i Interface) bool { return i.Index == port }); exists && !right[label] {
			commands, unsettled = append(commands, fmt.Sprintf("mpls lsp %d %v %d", label, out.NextHop, label)), append(unsettled, label)
		}
	}
	return commands, unsettled
}
