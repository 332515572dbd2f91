package engine

import (
	"github.com/cilium/ebpf"

	"pepswitch/dataplane/afxdp"
	"pepswitch/dataplane/internal/tchook"
)

// A FastPath supplies programs that forward some frames by themselves.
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
	// OnTC says that the port has no XDP program. If it has, Sockets has one for each queue.
	OnTC    bool
	Sockets []*afxdp.Socket
	// Funnel and FunnelQueue are nil unless the tc program runs on the port, alone or after XDP.
	Funnel      *tchook.Funnel
	FunnelQueue *tchook.Queue
	// Hardware is false for an interface whose frames cross no wire.
	Hardware bool
	// UnfinishedChecksums is as for Port.
	UnfinishedChecksums bool
	// MultiBuffer asks for a program loaded with BPF_F_XDP_HAS_FRAGS.
	MultiBuffer bool
}

// A FastPort is the fast path's part of one port.
type FastPort interface {
	// Program is for the XDP hook, and is attached by the engine. Several ports may have the same.
	Program() *ebpf.Program
	// SetState is called on every change. A port starts with the zero state.
	SetState(FastState)
	// Counters returns what the programs handled alone.
	Counters() FastCounters
	// Close is called after the program is detached and the final counters read.
	Close() error
}

// FastState says what the programs may do with a port.
type FastState struct {
	// Receive lets them forward from the port. Transmit lets them send to it from tc, and Redirect from XDP.
	Receive, Transmit, Redirect bool
	MTU                         int
	// SumsOnlyIP says that the card finishes a checksum only in a frame that it can parse.
	SumsOnlyIP bool
}

// FastCounters counts the frames of one port that never reached a worker.
type FastCounters struct {
	// RxPackets and RxBytes are the frames that the programs forwarded from the port, or dropped.
	RxPackets, RxBytes uint64
	// TxPackets and TxBytes are those that they sent to the port, and Redirects those of them that XDP sent.
	TxPackets, TxBytes, Redirects uint64
}
