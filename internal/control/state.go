package control

import (
	"fmt"
	"net"
	"os"
	"runtime"
	"runtime/metrics"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/ofagent"
)

// State is a switch at one moment: what `pepswitch show --json` prints.
type State struct {
	Name          string       `json:"name"`
	DatapathID    string       `json:"dpid"`
	Version       string       `json:"version"`
	UptimeSeconds float64      `json:"uptime_seconds"`
	Ports         []Port       `json:"ports"`
	Connections   []Connection `json:"connections"`
	// Standalone says which packets go to NORMAL for lack of a controller, if any do.
	Standalone string `json:"standalone,omitempty"`
	// Tables has table 0, and the other tables of the CFT that have had rules or packets.
	Tables []Table   `json:"tables"`
	DFT    Table     `json:"dft"`
	Groups int       `json:"groups"`
	Meters int       `json:"meters"`
	Drops  []Counter `json:"drops"`
	Events []Counter `json:"events"`
	// Exceptions are the packets that the fast path has left to the workers, by cause.
	Exceptions []Counter `json:"exceptions"`
	Process    Process   `json:"process"`
}

// Port is one port. Its counters cover both paths; the fast ones are the part that the fast path handled alone.
type Port struct {
	Number     uint32 `json:"number"`
	Name       string `json:"name"`
	MAC        string `json:"mac"`
	MTU        int    `json:"mtu"`
	Queues     int    `json:"queues"`
	LinkUp     bool   `json:"link_up"`
	Hook       string `json:"hook,omitempty"`
	HookReason string `json:"hook_reason,omitempty"`
	XDPMode    string `json:"xdp_mode"`
	ZeroCopy   bool   `json:"zero_copy"`
	Fast       bool   `json:"fast"`
	Advice     string `json:"advice,omitempty"`
	Fault      string `json:"fault,omitempty"`
	// Config lists what a controller has turned off.
	Config []string `json:"config,omitempty"`

	RxPackets     uint64 `json:"rx_packets"`
	RxBytes       uint64 `json:"rx_bytes"`
	RxDropped     uint64 `json:"rx_dropped"`
	TxPackets     uint64 `json:"tx_packets"`
	TxBytes       uint64 `json:"tx_bytes"`
	TxDropped     uint64 `json:"tx_dropped"`
	FastRxPackets uint64 `json:"fast_rx_packets"`
	FastTxPackets uint64 `json:"fast_tx_packets"`
}

// Connection is an OpenFlow peer, or a controller that the switch is trying to reach.
type Connection struct {
	Target           string  `json:"target"`
	Connected        bool    `json:"connected"`
	LastError        string  `json:"last_error,omitempty"`
	Peer             string  `json:"peer,omitempty"`
	Version          string  `json:"version,omitempty"`
	Role             string  `json:"role,omitempty"`
	AgeSeconds       float64 `json:"age_seconds"`
	Received         uint64  `json:"received"`
	Refused          uint64  `json:"refused"`
	PacketIns        uint64  `json:"packet_ins"`
	PacketInsDropped uint64  `json:"packet_ins_dropped"`
}

// Table is one table of the CFT, or the DFT.
type Table struct {
	ID       uint8  `json:"id"`
	Active   int    `json:"entries"`
	Capacity int    `json:"capacity"`
	Lookups  uint64 `json:"lookups"`
	Matches  uint64 `json:"matches"`
}

// Counter is a named count since the switch started.
type Counter struct {
	Name        string `json:"name"`
	Description string `json:"description"`
	Value       uint64 `json:"value"`
}

// Process is what the switch uses of its host.
type Process struct {
	PID           int    `json:"pid"`
	Goroutines    int    `json:"goroutines"`
	Descriptors   int    `json:"descriptors"`
	ResidentBytes uint64 `json:"resident_bytes"`
	HeapBytes     uint64 `json:"heap_bytes"`
}

// Count returns a drop or event counter by its name.
func (s *State) Count(name string) (value uint64, exists bool) {
	for _, counter := range slices.Concat(s.Drops, s.Events) {
		if counter.Name == name {
			return counter.Value, true
		}
	}
	return 0, false
}

var fallbacks = map[dataplane.Fallback]string{
	dataplane.NormalOnMiss: "packets that match no rule go to NORMAL",
	dataplane.NormalForAll: "packets go to NORMAL, past the rules, until a controller is connected",
}

// State returns the switch's present state.
func (s *Server) State() State {
	state := State{
		Name: s.Name, DatapathID: fmt.Sprintf("%016x", s.Agent.DatapathID()), Version: s.Version,
		UptimeSeconds: s.Switch.Now().Seconds(),
		Ports:         convert(s.Switch.Ports(), describePort),
		Connections:   convert(s.Agent.Connections(), describeConnection),
		Standalone:    fallbacks[s.Switch.Fallback()],
		Drops:         Counters(s.Switch.Drops()),
		Events:        Counters(s.Switch.Events()),
		Exceptions:    Counters(s.Switch.Exceptions()),
		Process:       describeProcess(),
	}
	for _, source := range s.Events {
		state.Events = append(state.Events, Counters(source())...)
	}
	for _, table := range s.Switch.Tables() {
		if table.ID == flowtable.DFTTable {
			state.DFT = Table(table)
		} else if table.ID == 0 || table.Active > 0 || table.Lookups > 0 {
			state.Tables = append(state.Tables, Table(table))
		}
	}
	rules := s.Switch.Rules()
	state.Groups, state.Meters = count(rules.Groups()), count(rules.Meters())
	return state
}

// convert never returns nil, so that an empty list is [] in JSON.
func convert[From, To any](list []From, each func(From) To) []To {
	converted := make([]To, len(list))
	for i := range list {
		converted[i] = each(list[i])
	}
	return converted
}

// Counters gives a switch's counters their JSON form.
func Counters(counters []dataplane.Counter) []Counter {
	return convert(counters, func(counter dataplane.Counter) Counter { return Counter(counter) })
}

func describePort(info dataplane.PortInfo) Port {
	counters := info.Counters
	port := Port{
		Number: info.Number, Name: info.Name, MAC: net.HardwareAddr(info.MAC[:]).String(), MTU: info.MTU, Queues: info.Queues,
		LinkUp: info.LinkUp, XDPMode: info.XDPMode, ZeroCopy: info.ZeroCopy, Fast: info.Fast, Advice: info.Advice, Fault: info.Fault,
		Hook: string(info.Hook), HookReason: info.HookReason,
		RxPackets: counters.RxPackets, RxBytes: counters.RxBytes, RxDropped: counters.RxDropped,
		TxPackets: counters.TxPackets, TxBytes: counters.TxBytes, TxDropped: counters.TxDropped,
		FastRxPackets: counters.FastRxPackets, FastTxPackets: counters.FastTxPackets,
	}
	for name, set := range map[string]bool{
		"down": info.Config.Down, "no-receive": info.Config.NoReceive, "no-forward": info.Config.NoForward,
		"no-flood": info.Config.NoFlood, "no-packet-in": info.Config.NoPacketIn,
	} {
		if set {
			port.Config = append(port.Config, name)
		}
	}
	slices.Sort(port.Config)
	return port
}

func describeConnection(info ofagent.ConnectionInfo) Connection {
	connection := Connection{
		Target: info.Target, Connected: info.Connected, LastError: info.LastError, Peer: info.Peer, Role: info.Role,
		AgeSeconds: info.Age.Seconds(), Received: info.Received, Refused: info.Refused,
		PacketIns: info.PacketIns, PacketInsDropped: info.PacketInsDropped,
	}
	if info.Connected {
		connection.Version = info.Version.String()
	}
	return connection
}

// describeProcess leaves at zero what it cannot read of /proc.
func describeProcess() Process {
	// Unlike runtime.ReadMemStats, this does not stop the workers.
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	process := Process{PID: os.Getpid(), Goroutines: runtime.NumGoroutine(), HeapBytes: heap[0].Value.Uint64()}
	if descriptors, err := os.ReadDir("/proc/self/fd"); err == nil {
		process.Descriptors = len(descriptors)
	}
	statm, _ := os.ReadFile("/proc/self/statm")
	var size, resident uint64
	if _, err := fmt.Sscan(string(statm), &size, &resident); err == nil {
		process.ResidentBytes = resident * uint64(os.Getpagesize())
	}
	return process
}
