// Package ofagent is the switch's side of OpenFlow 1.3 and 1.0.
//
// Each connection has one goroutine that reads and handles its messages in
// order, and one that writes. A peer that does not read therefore holds up
// only its own requests, and the switch never waits for a peer.
package ofagent

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"pepswitch/dataplane"
	"pepswitch/openflow"
)

// Limits on what peers can make the agent hold.
const (
	// maxConnections is the number of peers that one listener serves at once.
	maxConnections = 64
	// maxBundles is the number of bundles that one connection may have open.
	maxBundles = 16
	// maxBundleBytes is the size of all the messages in one connection's bundles.
	maxBundleBytes = 32 << 20
	// maxPacketInBacklog is the number of bytes that may wait for one peer before its PACKET_INs are dropped.
	maxPacketInBacklog = 1 << 20
	// maxBacklog is the number of bytes that may wait for all peers together. Past it,
	// the one that is furthest behind is disconnected. It holds a FLOW_REMOVED for two million flows.
	maxBacklog = 256 << 20
)

const (
	defaultProbeInterval = 5 * time.Second
	warningBurst         = 10
)

// Config describes an agent.
type Config struct {
	// DatapathID is DefaultDatapathID(Name) if zero.
	DatapathID uint64
	// Name and Version go into the switch's description.
	Name, Version string
	// Protocols are the OpenFlow versions to offer. The default is both.
	Protocols []openflow.Version
	// TLS is needed for ssl: and pssl: targets; see [openflow.LoadTLS].
	TLS *tls.Config
	// ProbeInterval is how long a TCP peer may be silent before it gets an echo request.
	// It is disconnected after three intervals of silence, or six in which it reads nothing.
	// The default is 5 s.
	ProbeInterval time.Duration
	// Standalone makes the switch forward as NORMAL while it has none of the controllers given to Connect. If there
	// are none, that is only for packets that match no rule. Peers that connect to a listener do not count.
	Standalone bool
	// Logger may be nil, for silence.
	Logger *slog.Logger
}

// An Agent serves OpenFlow for one switch. Its methods may be called from any goroutine.
type Agent struct {
	sw       *dataplane.Switch
	config   Config
	log      *slog.Logger
	warnings *rate.Limiter

	ctx     context.Context // ends at Close
	stop    context.CancelFunc
	running sync.WaitGroup

	backlog     atomic.Int64 // bytes in all outboxes
	configuring sync.Mutex   // makes reading and changing a port's settings one step

	mu            sync.Mutex
	listeners     []net.Listener
	dialers       []*dialer
	connections   []*connection
	generation    uint64
	hasGeneration bool
}

// New returns an agent without connections. Close it before the switch.
func New(sw *dataplane.Switch, config Config) *Agent {
	if config.DatapathID == 0 {
		config.DatapathID = DefaultDatapathID(config.Name)
	}
	if config.ProbeInterval <= 0 {
		config.ProbeInterval = defaultProbeInterval
	}
	a := &Agent{sw: sw, config: config, log: cmp.Or(config.Logger, slog.New(slog.DiscardHandler))}
	a.warnings = rate.NewLimiter(rate.Every(time.Second), warningBurst)
	a.ctx, a.stop = context.WithCancel(context.Background())
	a.followControllers()
	return a
}

// DatapathID returns the id by which controllers know the switch.
func (a *Agent) DatapathID() uint64 { return a.config.DatapathID }

// Close ends every connection, stops listening, and waits for both. The switch keeps its rules.
func (a *Agent) Close() error {
	a.mu.Lock()
	a.stop()
	listeners := a.listeners
	a.listeners = nil
	a.mu.Unlock()

	var err error
	for _, listener := range listeners {
		err = errors.Join(err, listener.Close())
	}
	a.running.Wait()
	return err
}

var errClosed = fmt.Errorf("the OpenFlow agent: %w", net.ErrClosed)

// ConnectionInfo describes a connection, or a controller that the agent is trying to reach.
type ConnectionInfo struct {
	Target    string // as given to Listen or Connect
	Connected bool
	LastError string // why it is not connected

	Peer    string // the remote address of a TCP connection
	Version openflow.Version
	Role    string // equal, master or slave
	Age     time.Duration

	Received, Refused           uint64 // messages, and those of them that got an error
	PacketIns, PacketInsDropped uint64
	Backlog                     int // bytes that wait to be sent
}

// Connections returns the controllers that are out of reach, and then the connections, oldest first.
func (a *Agent) Connections() []ConnectionInfo {
	a.mu.Lock()
	defer a.mu.Unlock()
	var infos []ConnectionInfo
	for _, d := range a.dialers {
		if !a.isConnected(d) {
			infos = append(infos, ConnectionInfo{Target: d.target, LastError: d.lastError})
		}
	}
	for _, c := range a.connections {
		infos = append(infos, ConnectionInfo{
			Target: c.target, Connected: true, Peer: c.peer, Version: c.version,
			Role: roleNames[c.currentRole()], Age: time.Since(c.started),
			Received: c.received.Load(), Refused: c.refused.Load(),
			PacketIns: c.packetIns.Load(), PacketInsDropped: c.packetInsDropped.Load(), Backlog: c.out.backlog(),
		})
	}
	return infos
}

// warningLevel is Warn for a few events and Debug for the rest, so that a misbehaving peer cannot fill the log.
func (a *Agent) warningLevel() slog.Level {
	if a.warnings.Allow() {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}
