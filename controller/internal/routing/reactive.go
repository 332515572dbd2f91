package routing

import (
	"net/netip"
	"slices"
	"time"

	"pepswitch/controller/internal/graph"
	"pepswitch/controller/internal/neighbor"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// reactive is the paper's "Legacy SDN": each switch asks about each flow, and gets a rule for the one shortest path.
type reactive struct {
	*Network
	// sites is sorted by address.
	sites []site
	// next has the port towards each PE, for each switch that has been routed on its present connection.
	next map[*Switch]map[*Switch]uint32
	// answered and answeredBefore hold the rules of this tick and the last. Packets that were already on their way
	// to the controller need no second one.
	answered, answeredBefore map[question]bool
}

// site is a client network.
type site struct {
	network     netip.Prefix
	egress      *Switch
	fingerprint uint32
	gateway     *neighbor.Gateway
}

type question struct {
	sw     *Switch
	inPort uint32
	flow   rules.FiveTuple
}

// NewReactive returns the baseline that installs a rule for each flow at each switch.
func NewReactive(network *Network) Strategy {
	r := &reactive{Network: network, next: map[*Switch]map[*Switch]uint32{}, answered: map[question]bool{}, answeredBefore: map[question]bool{}}
	for _, edge := range network.Edges {
		for _, gateway := range edge.Gateways {
			for _, address := range gateway.Gateways {
				r.sites = append(r.sites, site{address.Masked(), edge, edge.fingerprint(""), gateway})
			}
		}
	}
	slices.SortFunc(r.sites, func(a, b site) int { return a.network.Addr().Compare(b.network.Addr()) })
	return r
}

func (r *reactive) Attach(_ *Switch, found session.Inventory) []openflow.Message {
	return leftovers(found, false, rules.Label, rules.Route, rules.Spread)
}

func (r *reactive) Detach(sw *Switch) { delete(r.next, sw) }

func (r *reactive) Reroute(round bool) {
	if round {
		return // load changes nothing
	}
	changes := map[*Switch][]openflow.Message{}
	for _, sw := range r.Switches {
		if sw.Session != nil && r.next[sw] == nil {
			// Rules from before may follow other paths. Their flows lose nothing: they ask again.
			r.next[sw], changes[sw] = map[*Switch]uint32{}, []openflow.Message{rules.DeleteKind(rules.Flow)}
		}
	}
	g := r.Graph(HopCount)
	for _, egress := range r.Edges {
		paths, fingerprint := g.Towards(egress.DPID), egress.fingerprint("")
		for sw, next := range r.next {
			link, ok := paths.Best(sw.DPID, func(link graph.Link) uint64 { return uint64(scatter(fingerprint, link)) })
			if old := next[egress]; ok && old != link.Port {
				if next[egress] = link.Port; old != 0 {
					changes[sw] = append(changes[sw], rules.DeleteFlows(fingerprint))
				}
			}
		}
	}
	for sw, batch := range changes {
		sw.Session.Update(batch, nil)
	}
	r.forget()
}

func (r *reactive) forget() {
	clear(r.answered)
	clear(r.answeredBefore)
}

func (r *reactive) Tick() {
	r.answered, r.answeredBefore = r.answeredBefore, r.answered
	clear(r.answered)
}

func (r *reactive) siteOf(address netip.Addr) (site, bool) {
	i, found := slices.BinarySearchFunc(r.sites, address, func(s site, address netip.Addr) int {
		if s.network.Contains(address) {
			return 0
		}
		return s.network.Addr().Compare(address)
	})
	if !found {
		return site{}, false
	}
	return r.sites[i], true
}

// routedFingerprint marks the flows for prefixes behind client routers, whose egress can change.
const routedFingerprint = 0

// way is how a switch passes a packet on.
type way struct {
	egress      *Switch
	fingerprint uint32
	// gateway is set at the egress, and mac too unless the host has yet to be found.
	gateway *neighbor.Gateway
	mac     [6]byte
}

// find goes by the longest prefix. It returns no egress for an address that leads nowhere.
func (r *reactive) find(sw *Switch, address netip.Addr) (w way) {
	site, onSite := r.siteOf(address)
	if route, routed := r.Routes.Lookup(address); routed && (!onSite || route.To.Bits() > site.network.Bits()) {
		choice, _ := r.Choose(sw, r.Routes.Exits[route.Exit])
		return way{r.Switches[choice.Egress], routedFingerprint, sw.Gateway(choice.Port), choice.MAC}
	}
	if w.egress, w.fingerprint = site.egress, site.fingerprint; w.egress == sw {
		w.gateway = site.gateway
		w.mac, _ = site.gateway.Lookup(address)
	}
	return w
}

func (r *reactive) Expired(*Switch, uint32)   {}
func (r *reactive) Readdress(*Switch, uint32) {}

func (r *reactive) PacketIn(sw *Switch, in *openflow.PacketIn) {
	if r.next[sw] == nil {
		return
	}
	inPort := InPort(in)
	_, fromSwitch, _ := r.Links.Peer(sw.DPID, inPort)
	flow, exact := parseFlow(in.Data)
	if !fromSwitch && sw.Gateway(inPort) == nil && inPort != openflow.PortController || !flow.Dst.IsGlobalUnicast() {
		return
	}

	var actions []openflow.Action
	to := r.find(sw, flow.Dst)
	switch port := r.next[sw][to.egress]; {
	case to.egress == nil && sw.Session.Answers:
		actions, exact = []openflow.Action{openflow.AnswerNetUnreachable.Action()}, false
	case to.gateway != nil && to.mac == [6]byte{}:
		to.gateway.Hold(flow.Dst, in.Data, time.Now())
		return
	case to.gateway != nil:
		actions = to.gateway.Deliver(inPort, to.mac)
	case port != 0:
		actions = rules.Onwards(port, !fromSwitch)
	default:
		return
	}
	if q := (question{sw, inPort, flow}); exact && inPort != openflow.PortController && !r.answered[q] && !r.answeredBefore[q] {
		r.answered[q] = true
		sw.Session.React(rules.PerFlow(sw.Session.Pins, to.fingerprint, inPort, flow, r.IdleSeconds, actions))
	}
	sw.Session.Send(&openflow.PacketOut{BufferID: openflow.NoBuffer, InPort: inPort, Actions: actions, Data: in.Data})
}

// ExitsChanged makes the flows for routed prefixes ask again.
func (r *reactive) ExitsChanged() {
	if len(r.Routes.Exits) == 0 {
		return
	}
	r.forget()
	for sw := range r.next {
		sw.Session.Update([]openflow.Message{rules.DeleteFlows(routedFingerprint)}, nil)
	}
}

// InPort is where the packet came in, or 0 if the switch does not say.
func InPort(in *openflow.PacketIn) uint32 {
	field, _ := in.Match.Get(openflow.InPort)
	return uint32(field.Value.Lo)
}

func (r *reactive) HostChanged(address netip.Addr) []openflow.Message {
	r.forget()
	return []openflow.Message{rules.DeleteFlowsTo(address)}
}

func (r *reactive) Poll(sw *Switch, begin func() func()) {
	done := begin()
	session.Poll(sw.Session, rules.CountFlows(sw.Session.Pins), func(reply *openflow.AggregateStatsReply, _ bool) {
		sw.Flows = int(reply.Flows)
		done()
	})
}

func (r *reactive) Reaches(ingress, egress *Switch) bool { return r.next[ingress][egress] != 0 }

func (r *reactive) Traced() bool           { return true }
func (r *reactive) Trees() []Tree          { return nil }
func (r *reactive) Labels() map[uint64]int { return nil }
