package engine

import (
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/drop"
)

// PortConfig is what a controller may set on a port. The engine honours Down,
// NoReceive and NoForward; the other two are for the Handler.
type PortConfig struct {
	Down, NoReceive, NoForward, NoFlood, NoPacketIn bool
}

// PortInfo describes a port at one moment.
type PortInfo struct {
	Number      uint32
	Name        string
	MAC         [6]byte
	MTU, Queues int
	SpeedMbps   uint32 // 0 if unknown
	LinkUp      bool
	Config      PortConfig
	// Hook is empty for a port that has no program, and HookReason says why it has that one.
	Hook       Hook
	HookReason string
	// XDPMode is "native", "generic", "off" (on tc), "tap" or "memory", or
	// "detached" while the port waits for its interface.
	XDPMode  string
	ZeroCopy bool
	// Fast says that the fast path may send to the port. If not, Advice says why,
	// and gives the command that changes it.
	Fast   bool
	Advice string
	// Fault, if not empty, says why the port does not work though it seems to.
	Fault    string
	Age      time.Duration
	Counters PortCounters
}

// PortCounters counts both paths together. RxPackets includes RxDropped;
// TxPackets does not include TxDropped.
type PortCounters struct {
	RxPackets, RxBytes, TxPackets, TxBytes, RxDropped, TxDropped uint64
	// FastRxPackets and FastTxPackets are the share of the fast path.
	FastRxPackets, FastTxPackets uint64
}

// PortChange is what happened to a port. The values are OpenFlow's.
type PortChange uint8

// The changes.
const (
	PortAdded PortChange = iota
	PortDeleted
	PortModified
)

// A Port is a Handler's view of a port. Its methods take no lock.
type Port struct {
	number uint32
	state  atomic.Pointer[portState]
	lanes  []lane // by worker

	// The rest belongs to the control path.
	added    time.Time
	queues   []dealtQueue
	txQueues int // how many of queues can transmit
	// wanted is the name that an interface's port was added by, and lastIndex
	// the interface that it was taken off because of a change.
	wanted    string
	hook      Hook // as asked for
	lastIndex int
	relapses  relapses
	// attached, which may be nil, and pastCounts are written under the engine's mu.
	attached   *attachment
	pastCounts kernelCounts
	local      *localQueue // nil unless the port leads to a tap of the engine's own
}

// portState is never changed once it is published. Age and Counters are unset.
type portState struct {
	PortInfo
	unfinishedChecksums bool
}

func (p *Port) loadState() *portState { return p.state.Load() }

// Number is the port's OpenFlow number.
func (p *Port) Number() uint32 { return p.number }

// MTU is the most bytes that may follow the Ethernet header.
func (p *Port) MTU() int { return p.loadState().MTU }

// MAC is the port's own address.
func (p *Port) MAC() [6]byte { return p.loadState().MAC }

// Live reports whether the link is up and the port is not configured Down.
func (p *Port) Live() bool { return p.loadState().live() }

// Config returns what Configure last set.
func (p *Port) Config() PortConfig { return p.loadState().Config }

// UnfinishedChecksums reports whether frames may arrive with only the
// pseudo-header's sum in their TCP or UDP checksum, as they do from a veth.
func (p *Port) UnfinishedChecksums() bool { return p.loadState().unfinishedChecksums }

func (s *portState) live() bool { return s.LinkUp && !s.Config.Down }

// refusesInput ignores the link: frames that came before it fell are good.
func (s *portState) refusesInput() drop.Reason {
	switch {
	case s.Config.Down:
		return drop.PortDown
	case s.Config.NoReceive:
		return drop.PortBlocked
	}
	return drop.None
}

func (s *portState) refusesOutput() drop.Reason {
	switch {
	case !s.live():
		return drop.PortDown
	case s.Config.NoForward:
		return drop.PortBlocked
	}
	return drop.None
}

// tellFastPath passes the port's state on to the fast path.
func (p *Port) tellFastPath() {
	if a, s := p.attached, p.loadState(); a != nil && a.fast != nil {
		open := s.refusesOutput() == drop.None
		a.fast.set(FastState{
			Receive:  (a.mode.native || a.mode.tc) && s.refusesInput() == drop.None,
			Transmit: open, Redirect: open && s.Fast && !a.mode.tc,
			MTU: s.MTU, SumsOnlyIP: a.link.SumsOnlyIP(),
		})
	}
}

// info needs the engine's mu.
func (p *Port) info() PortInfo {
	info, k := p.loadState().PortInfo, p.kernelCounts()
	info.Age = time.Since(p.added)
	redirected := k.fast.TxPackets - min(k.redirectFailed, k.fast.TxPackets)
	c := PortCounters{
		RxPackets: k.fast.RxPackets + k.rxOverflow, RxBytes: k.fast.RxBytes,
		TxPackets: redirected, TxBytes: k.fast.TxBytes,
		RxDropped: k.rxOverflow, TxDropped: k.redirectFailed,
		FastRxPackets: k.fast.RxPackets, FastTxPackets: redirected,
	}
	for i := range p.lanes {
		l := &p.lanes[i].counters
		c.RxPackets += l.rxPackets.Load()
		c.RxBytes += l.rxBytes.Load()
		c.RxDropped += l.rxDropped.Load()
		c.TxPackets += l.txPackets.Load()
		c.TxBytes += l.txBytes.Load()
		c.TxDropped += l.txDropped.Load()
	}
	unsent := k.unsent.overflowed + k.unsent.failed
	c.TxPackets, c.TxDropped = c.TxPackets-min(unsent, c.TxPackets), c.TxDropped+unsent
	c.FastTxPackets = min(c.FastTxPackets, c.TxPackets)
	info.Counters = c
	return info
}
