// Package forwarder starts the things that the benchmark measures: pepswitch, Open vSwitch, and the bare
// forwarders that show the limit of each path.
package forwarder

import (
	"context"
	"slices"

	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/netlab"
	"pepswitch/openflow"
)

// Kind names a forwarder, with its settings.
type Kind string

// The forwarders.
const (
	BareXDP        Kind = "bare-xdp"        // an XDP redirect and nothing else
	Pepswitch      Kind = "pepswitch"       // with its fast path: on XDP if it is given CPUs, and otherwise with its default flags
	BareAFXDP      Kind = "bare-afxdp"      // from one AF_XDP socket to another
	PepswitchAFXDP Kind = "pepswitch-afxdp" // --fastpath off
	PepswitchPoll  Kind = "pepswitch-poll"  // --fastpath off --busy-poll
	OVS            Kind = "ovs"             // without per-flow state
	OVSLearn       Kind = "ovs-learn"       // with a learned rule for each flow
	OVSTSO         Kind = "ovs-tso"         // on packet sockets with segmentation offload, for TCP
	Bridge         Kind = "bridge"          // Linux's own, for TCP
)

// Kinds lists the forwarders that can run in the loop rig.
var Kinds = []Kind{BareXDP, Pepswitch, BareAFXDP, PepswitchAFXDP, PepswitchPoll, OVS, OVSLearn}

// Bare reports whether the forwarder has no rules and leaves frames as they are.
func (k Kind) Bare() bool { return k == BareXDP || k == BareAFXDP || k == Bridge }

// IsOVS reports whether the forwarder needs Open vSwitch.
func (k Kind) IsOVS() bool { return k == OVS || k == OVSLearn || k == OVSTSO }

// IsPepswitch reports whether the forwarder is a `pepswitch run` process.
func (k Kind) IsPepswitch() bool { return k.State() == traffic.InsertFlow }

// State says how the forwarder keeps flows when it is a PE.
func (k Kind) State() traffic.State {
	switch k {
	case Pepswitch, PepswitchAFXDP, PepswitchPoll:
		return traffic.InsertFlow
	case OVSLearn:
		return traffic.Learn
	}
	return traffic.Stateless
}

// Installed returns those of kinds that this machine can run.
func Installed(kinds ...Kind) []Kind {
	if netlab.HaveOVS() == nil {
		return kinds
	}
	return slices.DeleteFunc(slices.Clone(kinds), Kind.IsOVS)
}

// Config says where and how a forwarder runs.
type Config struct {
	Namespace *netlab.Namespace
	In, Out   string // the interfaces of ports 1 and 2; a bare forwarder sends from In to Out only
	// CPUs have one worker each, for the queue of that index, and put pepswitch on XDP. With none it has its default flags.
	CPUs     []int
	Rules    string
	Flows    int    // how many to expect, for sizing tables and caches
	FlowsEnd bool   // flows time out during a run
	Binary   string // pepswitch
}

// Status is what a forwarder says of itself.
type Status struct {
	Hook     string // where pepswitch's program runs
	XDPMode  string
	Flows    int    // with state of their own
	Pinned   uint64 // by pepswitch since it started
	Received uint64 // by pepswitch on port 1
	Fast     uint64 // of those, the frames that stayed in the kernel
}

// A Forwarder is running when Start returns it.
type Forwarder interface {
	// Pause stops it using any CPU until Resume, so that another can be measured.
	Pause() error
	Resume() error
	// WarmUp brings it to its best state. sendEachFlow passes one frame of every flow through it.
	WarmUp(ctx context.Context, sendEachFlow func() error) error
	Status(ctx context.Context) (Status, error)
	Close()
}

// A Switch is a Forwarder that is not bare.
type Switch interface {
	Forwarder
	Connect(ctx context.Context, config openflow.ClientConfig) (*openflow.Client, error)
	Pid() int
}

// Start starts a forwarder, and returns when it forwards.
func Start(ctx context.Context, kind Kind, config Config) (Forwarder, error) {
	switch kind {
	case BareXDP:
		return startBareXDP(config)
	case BareAFXDP:
		return startBareAFXDP(config)
	case Bridge:
		return startBridge(config)
	case OVS, OVSLearn, OVSTSO:
		return startOVS(kind, config)
	}
	return startPepswitch(ctx, kind, config)
}

func connect(ctx context.Context, socket string, config openflow.ClientConfig) (*openflow.Client, error) {
	conn, err := openflow.Dial(ctx, "unix:"+socket, nil)
	if err != nil {
		return nil, err
	}
	return openflow.NewClient(ctx, conn, config)
}

// Entries asks a switch how many entries one of its tables holds.
func Entries(ctx context.Context, s Switch, table uint8) (int, error) {
	client, err := s.Connect(ctx, openflow.ClientConfig{})
	if err != nil {
		return 0, err
	}
	defer client.Close()
	entries := 0
	err = openflow.AskParts(ctx, client, &openflow.TableStatsRequest{}, func(part *openflow.TableStatsReply) error {
		for _, stats := range part.Tables {
			if stats.Table == table {
				entries = int(stats.Active)
			}
		}
		return nil
	})
	return entries, err
}
