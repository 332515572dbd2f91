package lab

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pepswitch/controller"
	"pepswitch/openflow"
)

// gaugeEvery is shorter than any idle timeout, so that a flow is read after its last packet, and while its label lasts.
const gaugeEvery = 900 * time.Millisecond

// Path is what one way through the network carried, with its headers.
type Path struct {
	// Switches go from the ingress to the egress. Where no labels tell of whole paths, they are the ends of one link.
	Switches []string `json:"switches"`
	Mbps     float64  `json:"mbps"`
	// Flows counts those that were pinned to the path.
	Flows int `json:"flows"`
}

// gauge reads from the switches what the paths carry.
type gauge struct {
	lab     *Lab
	sinks   []netip.AddrPort
	clients map[string]*openflow.Client
	// byLabel says that every PE pins its flows to the labels of our controller.
	byLabel  bool
	trees    []controller.TreeState
	readings map[counter]reading
}

// counter is a pinned flow of a switch, or else one of its ports.
type counter struct {
	sw       string
	src, dst openflow.Value
	port     uint64
	cookie   uint64
}

type reading struct {
	path        []string
	first, last uint64
}

func (l *Lab) newGauge(ctx context.Context, sinks []netip.AddrPort) (*gauge, error) {
	g := &gauge{lab: l, sinks: sinks, clients: map[string]*openflow.Client{}, readings: map[counter]reading{}}
	if state, err := l.State(ctx); err == nil && state.Mode == controller.Pinned {
		g.byLabel = !slices.ContainsFunc(l.Switches, func(sw Switch) bool { return sw.PE && sw.OVS })
	}
	for _, sw := range l.Switches {
		if g.byLabel && !sw.PE || sw.FRR {
			continue
		}
		client, err := l.Dial(ctx, sw, nil)
		if err != nil {
			g.close()
			return nil, err
		}
		g.clients[sw.Name] = client
	}
	err := g.read(ctx)
	if err != nil {
		g.close()
	}
	return g, err
}

func (g *gauge) close() {
	for _, client := range g.clients {
		_ = client.Close()
	}
}

func (g *gauge) read(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if g.byLabel {
		return g.readFlows(ctx)
	}
	return g.readPorts(ctx)
}

func (g *gauge) readPorts(ctx context.Context) error {
	for name, client := range g.clients {
		ports, err := client.PortStats(ctx)
		if err != nil {
			return fmt.Errorf("read the ports of %s: %w", name, err)
		}
		for _, port := range ports {
			for _, peer := range g.lab.Switches {
				if g.lab.Port(name, peer.Name) != port.Port {
					continue
				}
				key := counter{sw: name, port: uint64(port.Port)}
				r, known := g.readings[key]
				if r.last = port.TxBytes; !known {
					r.path, r.first = []string{name, peer.Name}, port.TxBytes
				}
				g.readings[key] = r
			}
		}
	}
	return nil
}

func (g *gauge) readFlows(ctx context.Context) error {
	// While the controller is away no label changes. A flow whose label is not known yet gets its path next time.
	if state, err := g.lab.State(ctx); err == nil {
		g.trees = state.Trees
	}
	for name, client := range g.clients {
		flows, err := client.Flows(ctx, openflow.NewFlowStatsRequest(openflow.TableDFT))
		if err != nil {
			return fmt.Errorf("read the flows of %s: %w", name, err)
		}
		for _, flow := range flows {
			value := func(v4, v6 openflow.Field) openflow.Value {
				x, has := flow.Match.Get(v4)
				if !has {
					x, _ = flow.Match.Get(v6)
				}
				return x.Value
			}
			to, _ := flow.Match.Get(openflow.TCPDst)
			from, _ := flow.Match.Get(openflow.TCPSrc)
			dst := value(openflow.IPv4Dst, openflow.IPv6Dst)
			if !slices.ContainsFunc(g.sinks, func(sink netip.AddrPort) bool {
				return uint64(sink.Port()) == to.Value.Lo && openflow.IPv6Dst.In(netip.PrefixFrom(sink.Addr(), sink.Addr().BitLen())).Value == dst
			}) {
				continue
			}
			key := counter{name, value(openflow.IPv4Src, openflow.IPv6Src), dst, from.Value.Lo, flow.Cookie}
			r := g.readings[key]
			if r.last = flow.Bytes; r.path == nil {
				r.path = g.follow(name, TopLabel(flow))
			}
			g.readings[key] = r
		}
	}
	return nil
}

// TopLabel returns the last label that a flow's actions set, or 0.
func TopLabel(flow openflow.FlowStats) (label uint32) {
	for _, instruction := range flow.Instructions {
		for _, action := range instruction.Actions {
			if action.Type == openflow.ActionSetField && action.Field.Field == openflow.MPLSLabel {
				label = uint32(action.Field.Value.Lo)
			}
		}
	}
	return label
}

// follow returns the switches that a label leads through, or nil if they are not known.
func (g *gauge) follow(from string, label uint32) []string {
	for _, tree := range g.trees {
		if tree.Label != label {
			continue
		}
		path := []string{from}
		for range tree.Hops {
			if i := slices.IndexFunc(tree.Hops, func(hop controller.HopState) bool { return hop.From == from }); i >= 0 {
				from = tree.Hops[i].To
				path = append(path, from)
			}
		}
		if from == tree.Egress {
			return path
		}
	}
	return nil
}

// paths is sorted by the two ends, so that the ways between them stand together.
func (g *gauge) paths(seconds float64) []Path {
	byName := map[string]Path{}
	for _, r := range g.readings {
		if r.path == nil {
			continue
		}
		name := strings.Join(append([]string{r.path[0], r.path[len(r.path)-1]}, r.path...), " ")
		path := byName[name]
		if path.Switches, path.Mbps = r.path, path.Mbps+megabits(r.last-r.first)/seconds; g.byLabel {
			path.Flows++
		}
		byName[name] = path
	}
	paths := []Path{}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		paths = append(paths, byName[name])
	}
	return paths
}
