package engine

import "github.com/cilium/ebpf"

// A FastPath supplies XDP programs that forward some frames by themselves.
type FastPath interface {
	// Open is called each time a port's interface is attached, which happens
	// again after the interface is recreated or changes its queue count. On
	// error the engine logs why and attaches its own plain redirect program.
	Open(FastPortSetup) (FastPort, error)
}

// FastPortSetup describes the interface that a program is for.
type FastPortSetup struct {
	Number          uint32
	Ifindex, Queues int
	// Backlog is how many frames each socket holds, at least, before it overflows.
	Backlog int
	// Sockets is the XSKMAP, by queue. The engine closes it.
	Sockets *ebpf.Map
	// UnfinishedChecksums is as for Port.
	UnfinishedChecksums bool
	// MultiBuffer asks for a program loaded with BPF_F_XDP_HAS_FRAGS.
	MultiBuffer bool
}

// A FastPort is the fast path's part of one port.
type FastPort interface {
	// Program is attached by the engine. It lengthens each frame that it gives to
	// a socket by a ticket in front, 8 bytes in native order, which the engine takes off.
	Program() *ebpf.Program
	// SetState says whether XDP may forward from the port, and redirect to it.
	// It is called on every change; both start false.
	SetState(receive, transmit bool, mtu int)
	// Processed is called by a worker once a received batch has been handed to
	// the egress devices, with the ticket of the batch's last frame. While an
	// egress device is slow, one call may stand for several batches.
	Processed(queue int, ticket uint64)
	// Counters returns what XDP handled alone.
	Counters() FastCounters
	// Close is called after the program is detached and the final counters read.
	Close() error
}

// FastCounters counts the frames of one port that never reached a worker.
type FastCounters struct {
	// RxPackets and RxBytes are the frames that XDP forwarded from the port.
	RxPackets, RxBytes uint64
	// TxPackets and TxBytes are those that it redirected to the port.
	TxPackets, TxBytes uint64
	// Dropped counts handover_overflow. The engine adds it to the received.
	Dropped uint64
}
