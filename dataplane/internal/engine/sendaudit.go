package engine

import (
	"sync/atomic"
	"time"

	"pepswitch/internal/hostlink"
)

// auditInterval bounds how often the kernel is asked.
const auditInterval = 50 * time.Millisecond

// A sendAudit finds the frames that left by a port on tc, and that its qdisc or its device then dropped.
// The program never learns of those. A worker does, if the drop comes at once, and counts them itself.
type sendAudit struct {
	// refused is never less than the drops that workers have counted: a send is in it until it has succeeded.
	refused atomic.Uint64

	// The engine's mu guards the rest.
	read          func() (hostlink.SendDrops, error)
	last          hostlink.SendDrops
	readAt        time.Time
	qdisc, device uint64 // since the start
	lost          sendLosses
}

// sendLosses were counted as sent, and then dropped.
type sendLosses struct{ overflowed, failed uint64 }

func (s *sendAudit) start(host *hostlink.Host, index int) {
	s.read = func() (hostlink.SendDrops, error) { return host.SendDrops(index, auditInterval) }
	s.last, _ = host.SendDrops(index, 0) // fails only if the link is going, and will be attached anew
}

// losses may lag, but never counts a frame twice.
func (s *sendAudit) losses() sendLosses {
	if s.read == nil || time.Since(s.readAt) < auditInterval {
		return s.lost
	}
	now, err := s.read()
	if s.readAt = time.Now(); err != nil {
		return s.lost
	}
	s.qdisc, s.device, s.last = s.qdisc+growth(uint64(s.last.Qdisc), uint64(now.Qdisc)), s.device+growth(s.last.Device, now.Device), now
	refused := s.refused.Load()
	s.lost.failed = max(s.lost.failed, s.device-min(s.device, refused))
	all := s.qdisc + s.device
	s.lost.overflowed = max(s.lost.overflowed, all-min(all, refused+s.lost.failed))
	return s.lost
}

// growth takes a count that has fallen to have started again.
func growth(before, now uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}
