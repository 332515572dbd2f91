// Package linkstate is the link state database: which port leads where, whether it still does, and how busy it is.
package linkstate

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"pepswitch/openflow"
)

// End names a port of a switch.
type End struct {
	Node uint64
	Port uint32
}

// Port is a port that may lead to another switch, together with the direction of the link that leaves it.
// Other packages only read it.
type Port struct {
	End
	MAC       [6]byte
	SpeedMbps float64
	// OnRouter says that the port can send and hear no probes. Its peer, or an IGP, vouches for its link.
	OnRouter bool
	// Peer is where LLDP from this port last arrived, or nil.
	Peer *Port
	// Mbps is the rate from this port to Peer.
	Mbps float64

	// enabled says that the switch is connected and reports the port as up.
	enabled bool
	// alive says that frames from this port reach Peer.
	alive bool
	watch
	readings
}

// Up says that the link carries frames in both directions.
func (p *Port) Up() bool { return p.alive && p.Peer.alive && p.Peer.Peer == p }

// Database holds the ports of all switches. Those of a switch that has gone are remembered.
type Database struct {
	prober Prober
	ports  map[End]*Port
	// sorted is nil when it must be made again.
	sorted []*Port
	// polled is the set that Cover returned last.
	polled map[uint64]bool
}

// New returns an empty database.
func New(prober Prober) *Database { return &Database{prober: prober, ports: map[End]*Port{}} }

// Ports lists every port in order.
func (d *Database) Ports() []*Port {
	if d.sorted == nil {
		d.sorted = slices.SortedFunc(maps.Values(d.ports), func(a, b *Port) int {
			return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Port, b.Port))
		})
	}
	return d.sorted
}

// Port returns nil for a port that is unknown.
func (d *Database) Port(node uint64, number uint32) *Port { return d.ports[End{node, number}] }

// Peer implements label.Network.
func (d *Database) Peer(node uint64, number uint32) (peer uint64, known, up bool) {
	if p := d.Port(node, number); p != nil && p.Peer != nil {
		return p.Peer.Node, true, p.Up()
	}
	return 0, false, false
}

// Usable says that a switch reports a port as able to send and receive.
func Usable(port openflow.Port) bool {
	return port.State&openflow.PortLinkDown == 0 && port.Config&(openflow.PortDown|openflow.PortNoReceive|openflow.PortNoForward) == 0
}

// SetPort records what a switch says of a port, and probes it if it has come up.
func (d *Database) SetPort(node uint64, port openflow.Port, now time.Time) {
	d.setPort(node, port, false, now)
}

// SetRouterPort is SetPort for a router.
func (d *Database) SetRouterPort(node uint64, port openflow.Port, now time.Time) {
	d.setPort(node, port, true, now)
}

func (d *Database) setPort(node uint64, port openflow.Port, onRouter bool, now time.Time) {
	p := d.Port(node, port.Number)
	if p == nil {
		p = &Port{End: End{node, port.Number}, OnRouter: onRouter}
		d.ports[p.End], d.sorted = p, nil
	}
	p.MAC, p.SpeedMbps = port.MAC, float64(port.SpeedKbps)/1000
	if !Usable(port) {
		d.disable(p)
	} else if !p.enabled {
		p.enabled = true
		d.probe(p, now)
	}
}

// RemovePort records that a port has been deleted.
func (d *Database) RemovePort(node uint64, number uint32) {
	if p := d.Port(node, number); p != nil {
		d.disable(p)
	}
}

// RemoveSwitch takes all of a switch's links down at once.
func (d *Database) RemoveSwitch(node uint64) {
	var lost []*Port
	for _, p := range d.Ports() {
		if p.Node == node {
			lost = append(lost, p)
		}
	}
	d.disable(lost...)
}

func (d *Database) disable(ports ...*Port) {
	var lost []*Port
	for _, p := range ports {
		if p.Up() {
			lost = append(lost, p)
		}
		p.enabled, p.readings = false, readings{}
		p.silence()
		if p.Peer == nil {
			delete(d.ports, p.End)
			d.sorted = nil
		} else if p.Peer.Peer == p {
			p.Peer.silence()
		}
	}
	if len(lost) > 0 {
		d.prober.LinksLost(lost)
	}
}

func (p *Port) silence() { p.alive, p.Mbps, p.watch = false, 0, watch{} }

// Lose records that frames from a port no longer reach its peer.
func (d *Database) Lose(p *Port) {
	wasUp := p.Up()
	if p.silence(); wasUp {
		d.prober.LinksLost([]*Port{p})
	}
}

// Heard records that LLDP sent from one port has arrived at another.
func (d *Database) Heard(from, at End, now time.Time) {
	p, peer := d.ports[from], d.ports[at]
	if p == nil || peer == nil || !p.enabled || !peer.enabled || from.Node == at.Node {
		return
	}
	wasUp, moved, revived := p.Up(), p.Peer != peer, !p.alive
	p.Peer, p.alive = peer, true
	p.vouch(now)
	if wasUp && moved {
		d.prober.LinksLost([]*Port{p})
	}
	switch {
	case p.Up() && (moved || revived):
		d.prober.LinkFound(p)
	case moved || revived:
		d.probe(peer, now)
	}
}
