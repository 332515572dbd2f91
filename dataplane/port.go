package dataplane

import (
	"pepswitch/dataplane/internal/engine"
	"pepswitch/internal/hostlink"
)

type (
	// PortInfo describes a port at one moment.
	PortInfo = engine.PortInfo
	// PortCounters counts a port's packets on both paths.
	PortCounters = engine.PortCounters
	// PortConfig is what a controller may set on a port.
	PortConfig = engine.PortConfig
	// PortChange is what happened to a port.
	PortChange = engine.PortChange
	// Interface names a network interface, and may give it a hook of its own.
	Interface = engine.Interface
	// Hook is where in the kernel a port's program runs. The zero value leaves the choice to the switch.
	Hook = engine.Hook
	// MemoryPort is the far end of a port that has no interface: Send puts a
	// frame into the switch, and Receive takes one that the switch has sent.
	MemoryPort = engine.MemoryPort
)

// The hooks. HookAuto takes XDP for a NIC that is known to do it well, and tc for all else.
const (
	HookAuto = engine.HookAuto
	HookXDP  = engine.HookXDP
	HookTC   = engine.HookTC
)

// The changes to a port, with their OpenFlow numbers.
const (
	PortAdded    = engine.PortAdded
	PortDeleted  = engine.PortDeleted
	PortModified = engine.PortModified
)

// AddPort makes a network interface a port. The error says what to do about a missing privilege.
func (s *Switch) AddPort(number uint32, interfaceName string) error {
	return s.engine.AddInterface(number, interfaceName)
}

// AddPorts adds all of some interfaces, by their port numbers, or none. It takes no frame until all are attached.
func (s *Switch) AddPorts(interfaces map[uint32]Interface) error {
	return s.engine.AddInterfaces(interfaces)
}

// AddLocalPort gives the host an interface on the switch, as flowtable.PortLocal. It begins down, and ends with the port.
func (s *Switch) AddLocalPort(interfaceName string, mac [6]byte) error {
	return s.engine.AddLocal(interfaceName, mac)
}

// AddMemoryPort adds a port that exists only in this process.
func (s *Switch) AddMemoryPort(number uint32, name string) (*MemoryPort, error) {
	return s.engine.AddMemory(number, name)
}

// RemovePort removes a port, and leaves its interface as it was found. Rules that name it stay.
func (s *Switch) RemovePort(number uint32) error { return s.engine.Remove(number) }

// ConfigurePort replaces a port's configuration.
func (s *Switch) ConfigurePort(number uint32, config PortConfig) error {
	return s.engine.Configure(number, config)
}

// Ports returns the ports, by rising number.
func (s *Switch) Ports() []PortInfo { return s.engine.Ports() }

// Limits on ports and frames.
const (
	MaxPorts = engine.MaxPorts
	MaxMTU   = engine.MaxMTU
	MaxFrame = engine.MaxFrame
)

// Queue is a class of a port's qdisc, which SET_QUEUE selects.
type Queue = hostlink.Queue

// Queues returns a port's queues, by rising id. Only a port on the tc hook has any.
func (s *Switch) Queues(number uint32) ([]Queue, error) { return s.engine.Queues(number) }
