package engine

import (
	"github.com/cilium/ebpf"

	"pepswitch/dataplane/afxdp"
)

// A FastPath supplies XDP programs that forward some frames by themselves.
type FastPath interface {
	// Open is called each time a port's interface is attached, which happens
	// again after the interface is recreated or changes its queue count. On
	// error the engine logs why and attaches its own plain redirect program.
	Open(FastPortSetup) (FastPort, error)
}

// FastPortSetup describes the interface that a program is for.
type FastPortSetup struct {
	Number  uint32
	Ifindex int
	// Sockets has one for each queue.
	Sockets []*afxdp.Socket
	// UnfinishedChecksums is as for Port.
	UnfinishedChecksums bool
	// MultiBuffer asks for a program loaded with BPF_F_XDP_HAS_FRAGS.
	MultiBuffer bool
}

// A FastPort is the fast path's part of one port.
type FastPort interface {
	// Program is attached by the engine. Several ports may have the same.
	Program() *ebpf.Program
	// SetState says whether XDP may forward from the port, and redirect to it.
	// It is called on every change; both start false.
	SetState(receive, transmit bool, mtu int)
	// Counters returns what XDP handled alone.
	Counters() FastCounters
	// Close is called after the program is detached and the final counters read.
	Close() error
}

// FastCounters counts the frames of one port that never reached a worker.
type FastCounters struct {
	// RxPackets and RxBytes are the frames that XDP forwarded from the port, or dropped.
	RxPackets, RxBytes uint64
	// TxPackets and TxBytes are those that it redirected to the port.
	TxPackets, TxBytes uint64
}
