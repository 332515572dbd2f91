// Package lab runs a whole network on one machine: a switch process in a namespace for each node, hosts
// behind the PEs, links shaped to their capacity, and the controller. Any number of labs may run at once.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"pepswitch/controller"
	"pepswitch/internal/netlab"
	"pepswitch/internal/rundir"
	"pepswitch/internal/topology"
	"pepswitch/openflow"
)

// DefaultMaxFlows is small, because the kernel allocates a switch's whole DFT at once.
const DefaultMaxFlows = 16384

const defaultMTU = 1500

// Config describes a lab. Only Topology is required.
type Config struct {
	// Topology must have its PEs chosen.
	Topology *topology.Topology

	// Name makes a lab that stays until Down, and that other processes can Open. A lab without a name is
	// private: it ends with Close or with this process, even after kill -9.
	Name string

	// Binary is the pepswitch that the switches and the controller run. The default is this program.
	Binary string

	// Controller holds the mode, timeouts, thresholds and classes. The lab fills in Listen, Switches and Links.
	// View is a unix socket by default; "127.0.0.1:0" takes a free port.
	Controller controller.Config

	// External hands the switches to another controller, at "tcp:HOST[:PORT]" or "unix:PATH". NoController
	// leaves them without any.
	External string

	// Flat puts all hosts on one link, as a learning switch expects, and not behind gateways.
	Flat bool

	// MaxFlows is the size of the DFT of each switch that keeps flows.
	MaxFlows int
	// Hook is where the switches forward. The default is TC.
	Hook Hook
	// Environment has further NAME=VALUE pairs for the switches and the controller.
	Environment []string

	// MTU is the hosts'. Core links get room for labels on top.
	MTU int

	// Queue and Burst size the shaper of each link in bytes, as in netlab.WireOptions.
	Queue, Burst int
}

// A Hook is a value of `pepswitch run --hook`, or AFXDP.
type Hook string

// The hooks. All but TC bypass qdiscs, and so need a bridge in each link.
const (
	TC    Hook = "tc"
	XDP   Hook = "xdp"
	AFXDP Hook = "off" // --fastpath off
)

func (h Hook) flags() []string {
	if h == AFXDP {
		return []string{"--fastpath", "off"}
	}
	return []string{"--hook", string(h)}
}

// NoController as Config.External starts switches that connect to no controller.
const NoController = "none"

// Lab is a running network. Names of nodes and hosts may be given in any letter case.
type Lab struct {
	Plan

	config     Config // zero after Open
	namespaces map[string]*netlab.Namespace
	wires      *netlab.Namespace // nil unless the links have bridges

	secrets netlab.FRRSecrets

	mutex   sync.Mutex
	running map[string]*program // by node, or controllerProgram
}

// Up builds a lab. With our controller it returns when traffic can flow, and with another when the switches
// run. If it fails, or ctx ends first, it leaves nothing behind.
func Up(ctx context.Context, config Config) (_ *Lab, err error) {
	l, err := newLab(config)
	if err != nil {
		return nil, err
	}
	release, err := l.claimDir()
	if err != nil {
		return nil, err
	}
	defer release()
	defer func() {
		if err != nil {
			l.stopPrograms()
			l.Close()
			if l.Name != "" {
				err = errors.Join(err, removeNamed(l.Name))
			}
		}
	}()
	for _, step := range []func(context.Context) error{l.savePlan, l.buildNetwork, l.writeControllerConfig, l.startPrograms} {
		if err := step(ctx); err != nil {
			return nil, err
		}
	}
	if config.External == "" {
		if err := l.WaitReady(ctx); err != nil {
			return nil, err
		}
	}
	return l, nil
}

// newLab checks all that can be checked before anything is created.
func newLab(config Config) (*Lab, error) {
	if err := config.Topology.Validate(); err != nil {
		return nil, err
	}
	if err := CheckExternal(config.External); err != nil {
		return nil, err
	}
	if config.Binary == "" {
		var err error
		if config.Binary, err = os.Executable(); err != nil {
			return nil, err
		}
	}
	config.MaxFlows, config.MTU = cmp.Or(config.MaxFlows, DefaultMaxFlows), cmp.Or(config.MTU, defaultMTU)
	config.Hook = cmp.Or(config.Hook, TC)
	l := &Lab{
		Plan:       newPlan(config),
		config:     config,
		namespaces: map[string]*netlab.Namespace{},
		secrets:    netlab.NewFRRSecrets(),
		running:    map[string]*program{},
	}
	for _, sw := range l.Switches {
		var err error
		if sw.OVS {
			err = netlab.HaveOVS()
		} else if sw.FRR {
			err = errors.Join(netlab.HaveMPLS(), netlab.HaveFRR())
		}
		if err != nil {
			return nil, fmt.Errorf("node %s: %w", sw.Name, err)
		}
	}
	return l, l.ControllerConfig().Validate()
}

// claimDir makes the lab's folder, and keeps Down away from it until release is called.
func (l *Lab) claimDir() (release func(), err error) {
	if l.Name != "" {
		return l.claimName()
	}
	l.Dir, err = os.MkdirTemp("", "pepswitch-lab-")
	l.SocketDir = l.Dir
	return func() {}, err
}

// Close ends a private lab. A named lab goes on running.
func (l *Lab) Close() {
	if l.Name == "" {
		l.stopPrograms()
		_ = os.RemoveAll(l.Dir) // only logs and dead sockets would remain
	}
	for _, ns := range l.namespaces {
		ns.Close()
	}
	if l.wires != nil {
		l.wires.Close()
	}
}

// Namespace returns the namespace of a host or a switch.
func (l *Lab) Namespace(name string) (*netlab.Namespace, error) {
	if ns, ok := l.namespaces[fold(name)]; ok {
		return ns, nil
	}
	return nil, fmt.Errorf("the lab has no host or switch %q", name)
}

// Socket returns the path at which a switch speaks OpenFlow.
func (l *Lab) Socket(sw Switch) string {
	if sw.OVS {
		return filepath.Join(l.ovsDir(sw), ovsBridge+".mgmt")
	}
	return rundir.OpenFlowSocketIn(l.SocketDir, sw.Instance)
}

// Dial opens an OpenFlow connection to a switch, beside its controller's. onMessage may be nil.
func (l *Lab) Dial(ctx context.Context, sw Switch, onMessage func(openflow.Message)) (*openflow.Client, error) {
	if sw.FRR {
		return nil, fmt.Errorf("%s is a router, and speaks no OpenFlow", sw.Name)
	}
	conn, err := openflow.Dial(ctx, "unix:"+l.Socket(sw), nil)
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", sw.Name, err)
	}
	client, err := openflow.NewClient(ctx, conn, openflow.ClientConfig{OnMessage: onMessage})
	if err != nil {
		return nil, fmt.Errorf("greet %s: %w", sw.Name, err)
	}
	return client, nil
}

// SetLink mends or cuts the link between two switches. Both see their link change.
func (l *Lab) SetLink(a, b string, up bool) error {
	for i, link := range l.Links {
		if fold(link.A) == fold(a) && fold(link.B) == fold(b) || fold(link.A) == fold(b) && fold(link.B) == fold(a) {
			return l.Wire(i).SetUp(up)
		}
	}
	return fmt.Errorf("the lab has no link between %q and %q", a, b)
}

// Shapers returns the counters of each of Links, with both directions added up.
func (l *Lab) Shapers() ([]netlab.WireCounters, error) {
	wires, sums := make([]netlab.Wire, len(l.Links)), make([]netlab.WireCounters, len(l.Links))
	for i := range wires {
		wires[i] = l.Wire(i)
	}
	counters, err := netlab.Counters(wires...)
	for i, both := range counters {
		sums[i] = both[0].Plus(both[1])
	}
	return sums, err
}

// Wire returns the wire of Links[i].
func (l *Lab) Wire(i int) netlab.Wire {
	link := l.Links[i]
	return netlab.Wire{A: l.portEnd(link.A, link.PortA), B: l.portEnd(link.B, link.PortB), Middle: l.wires, Name: fmt.Sprint("link", i+1)}
}
