package routing

import (
	"maps"
	"net/netip"
	"slices"

	"pepswitch/controller/internal/label"
	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// ecmp gives each PE one label for good, and has every switch spread it over all its shortest paths. As in an IGP,
// switches that carry no traffic yet have their rules too, so that a detour is ready before it is needed.
type ecmp struct {
	*Network
	switches map[*Switch]*spreader
}

// spreader is what one switch has been told.
type spreader struct {
	rules rules.Set
	// groups has the ports of each group, or nil for one that was found there.
	groups map[uint32][]uint32
	// next has the ports towards each PE.
	next map[*Switch][]uint32
}

// NewECMP returns the baseline that spreads flows over equal-cost paths.
func NewECMP(network *Network) Strategy { return &ecmp{network, map[*Switch]*spreader{}} }

func edgeLabel(index int) uint32 { return label.First + uint32(index) }

func (r *ecmp) Attach(sw *Switch, found session.Inventory) []openflow.Message {
	s := &spreader{rules.SetOf(found.Rules, rules.Spread), map[uint32][]uint32{}, map[*Switch][]uint32{}}
	for _, group := range found.Groups {
		if rules.OwnsGroup(group.ID) {
			s.groups[group.ID] = nil
		}
	}
	r.switches[sw] = s
	return leftovers(found, true, rules.Label, rules.Route, rules.Flow)
}

func (r *ecmp) Detach(sw *Switch) { delete(r.switches, sw) }

func (r *ecmp) Reroute(round bool) {
	if round {
		return // load changes nothing
	}
	g := r.Graph(HopCount)
	for _, egress := range r.Edges {
		paths := g.Towards(egress.DPID)
		for sw, s := range r.switches {
			var ports []uint32
			for link := range paths.NextHops(sw.DPID) {
				ports = append(ports, link.Port)
			}
			// With no path in sight the old one stays: a switch that lost only its controller still forwards.
			if len(ports) > 0 {
				s.next[egress] = ports
			}
		}
	}
	for sw, s := range r.switches {
		sw.Session.Update(r.changes(sw, s), nil)
	}
}

func (r *ecmp) changes(sw *Switch, s *spreader) (changes []openflow.Message) {
	var want []*openflow.FlowMod
	unused := maps.Clone(s.groups)
	for i, egress := range r.Edges {
		ports, id := s.next[egress], rules.GroupOf(edgeLabel(i))
		if egress == sw {
			want = append(want, rules.SpreadEnd(edgeLabel(i))...)
		}
		if len(ports) == 0 {
			continue
		}
		next := openflow.Output(ports[0])
		if len(ports) > 1 {
			next = openflow.ToGroup(id)
			if have, exists := s.groups[id]; !exists {
				changes = append(changes, &openflow.GroupMod{Command: openflow.CommandAdd, Group: rules.Select(id, ports)})
			} else if !slices.Equal(have, ports) {
				changes = append(changes, &openflow.GroupMod{Command: openflow.CommandModify, Group: rules.Select(id, ports)})
			}
			s.groups[id] = ports
			delete(unused, id)
		}
		if !r.sendsBack(sw) {
			ports = nil
		}
		want = append(want, rules.SpreadOnwards(edgeLabel(i), sw.hop(next), egress.DPID, len(sw.Gateways) > 0, ports)...)
	}
	changes = append(changes, s.rules.Become(want)...)
	for id := range unused {
		delete(s.groups, id)
		changes = append(changes, &openflow.GroupMod{Command: openflow.CommandDelete, Group: openflow.Group{ID: id}})
	}
	return changes
}

func (r *ecmp) Reaches(ingress, egress *Switch) bool {
	return r.switches[ingress] != nil && len(r.switches[ingress].next[egress]) > 0
}

func (r *ecmp) Trees() (trees []Tree) {
	for i, egress := range r.Edges {
		tree := Tree{Label: edgeLabel(i), Egress: egress.DPID, Class: r.Classes[0].Name, Phase: "current"}
		for _, p := range r.Links.Ports() {
			if s := r.switches[r.Switches[p.Node]]; s != nil && slices.Contains(s.next[egress], p.Port) {
				tree.Hops = append(tree.Hops, linkstate.End{Node: p.Node, Port: p.Port})
			}
		}
		trees = append(trees, tree)
	}
	return trees
}

func (r *ecmp) Labels() map[uint64]int {
	counts := map[uint64]int{}
	for sw, s := range r.switches {
		counts[sw.DPID] = len(s.next) + min(len(sw.Gateways), 1)
	}
	return counts
}

func (r *ecmp) Traced() bool                              { return true }
func (r *ecmp) ExitsChanged()                             {}
func (r *ecmp) Readdress(*Switch, uint32)                 {}
func (r *ecmp) Tick()                                     {}
func (r *ecmp) Poll(*Switch, func() func())               {}
func (r *ecmp) PacketIn(*Switch, *openflow.PacketIn)      {}
func (r *ecmp) Expired(*Switch, uint32)                   {}
func (r *ecmp) HostChanged(netip.Addr) []openflow.Message { return nil }
