package afxdp

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// oldBudget is the fewest descriptors that one sendto takes on any kernel.
const oldBudget = 16

type sender struct {
	tx         ring[Desc]
	completion ring[uint64]
	// wholeRing says that one sendto can take the whole ring. Such a kernel
	// also says at once how far it got; older ones only when they are through.
	wholeRing bool
	// Positions in tx: Flush has reported all before reported, and the kernel
	// has had the chance to see all before offered.
	reported, offered uint32
	// lent counts the chunks that Completed has yet to return.
	lent      int
	withdrawn []uint64
	// For Health. They change only in trouble.
	refused atomic.Uint64
	blocked atomic.Bool
}

// A Report says what became of frames during one Flush.
type Report struct {
	// Packets and Bytes were taken by the interface.
	Packets, Bytes int
	// Refused were dropped by the interface, and Withdrawn were taken back
	// because it is down or gone. Completed returns their chunks too.
	Refused, Withdrawn int
	// Waiting is how many descriptors the interface was too busy for. Nothing
	// sends them but another Flush.
	Waiting int
}

// Room is how many descriptors Send can take.
func (s *Socket) Room() int {
	return len(s.tx.entries) - max(s.lent, int(s.tx.position-s.reported))
}

// Send queues whole frames for Flush. They must fit in Room, and no descriptor
// may be empty or cross the end of its chunk.
func (s *Socket) Send(descs []Desc) {
	s.tx.write(descs)
	s.lent += len(descs)
}

// Completed takes addresses in chunks that the kernel has finished sending,
// and returns their number.
func (s *Socket) Completed(into []uint64) int {
	n := min(len(into), len(s.withdrawn))
	kept := len(s.withdrawn) - n
	copy(into, s.withdrawn[kept:])
	s.withdrawn = s.withdrawn[:kept]
	n += s.completion.read(into[n:])
	s.lent -= n
	return n
}

// Flush hands the queued frames to the interface.
func (s *Socket) Flush() (r Report) {
	s.tx.publish()
	if s.zeroCopy {
		r = s.wakeDriver()
	} else {
		r = s.drain(func() unix.Errno { return kick(unix.SYS_SENDTO, s.txFD) })
	}
	if r.Refused > 0 {
		s.refused.Add(uint64(r.Refused))
	}
	if blocked := r.Waiting > 0; blocked != s.blocked.Load() {
		s.blocked.Store(blocked)
	}
	return r
}

// Health returns how many frames the interface has refused, and whether the last Flush left any waiting. It may be
// called from any goroutine.
func (s *Socket) Health() (refused uint64, blocked bool) { return s.refused.Load(), s.blocked.Load() }

// wakeDriver leaves the ring to a zero-copy driver, which drops nothing and has
// sent a frame only when it completes it.
func (s *Socket) wakeDriver() (r Report) {
	s.reportSent(&r, s.tx.position)
	if s.lent > 0 && s.tx.needsWakeup() && isDown(kick(unix.SYS_SENDTO, s.txFD)) {
		return r
	}
	r.Waiting = s.lent - s.completion.available()
	return r
}

func isDown(errno unix.Errno) bool { return errno == unix.ENETDOWN || errno == unix.ENXIO }

// drain calls sendto until the ring is empty or the interface takes no more.
func (s *sender) drain(sendto func() unix.Errno) (r Report) {
	patience := 0
	if !s.wholeRing {
		patience = int(s.tx.position-s.reported) / oldBudget
	}
	for s.reported != s.tx.position {
		errno := sendto()
		if isDown(errno) {
			s.withdraw(&r)
			return r
		}
		s.offered = s.tx.position
		taken := s.tx.consumer.Load()
		moved := int32(taken-s.reported) > 0
		switch {
		case errno == unix.EBUSY && moved:
			s.reportSent(&r, s.lastFrameBefore(taken))
			s.reportRefused(&r)
		case errno == unix.EBUSY:
			// The kernel does not move the index when the first frame is dropped.
			s.reportRefused(&r)
		case moved:
			s.reportSent(&r, taken)
		case patience > 0:
			patience--
		default:
			r.Waiting = int(s.tx.position - s.reported)
			return r
		}
	}
	return r
}

func continues(d *Desc) bool { return d.Options&unix.XDP_PKT_CONTD != 0 }

func (s *sender) lastFrameBefore(end uint32) uint32 {
	start := end - 1
	for start != s.reported && continues(s.tx.at(start-1)) {
		start--
	}
	return start
}

func (s *sender) reportSent(r *Report, end uint32) {
	packets, bytes := 0, 0
	for i := s.reported; i != end; i++ {
		d := s.tx.at(i)
		bytes += int(d.Len)
		if !continues(d) {
			packets++
		}
	}
	r.Packets, r.Bytes, s.reported = r.Packets+packets, r.Bytes+bytes, end
}

func (s *sender) reportRefused(r *Report) {
	for continues(s.tx.at(s.reported)) {
		s.reported++
	}
	s.reported++
	r.Refused++
}

// withdraw takes back the frames that the kernel has never looked at, so that
// they do not leave, stale, when the interface comes up again.
func (s *sender) withdraw(r *Report) {
	for i := s.offered; i != s.tx.position; i++ {
		d := s.tx.at(i)
		s.withdrawn = append(s.withdrawn, d.Addr)
		if !continues(d) {
			r.Withdrawn++
		}
	}
	s.tx.position = s.offered
	s.tx.publish()
}

// Unsent is how many frames no Flush has reported yet. Close discards them.
func (s *Socket) Unsent() int {
	frames := 0
	for i := s.reported; i != s.tx.position; i++ {
		if !continues(s.tx.at(i)) {
			frames++
		}
	}
	return frames
}
