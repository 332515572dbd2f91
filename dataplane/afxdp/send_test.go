package afxdp

import (
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// A fakeKernel transmits from a ring as copy mode does. Real interfaces cannot
// be made to refuse or stall at a chosen frame, and older kernels are not at hand.
type fakeKernel struct {
	tx     *ring[Desc]
	random *rand.Rand
	// old takes 16 descriptors a call, and publishes its position only when it
	// has used up all that it knew of.
	old bool
	// troubled makes it refuse some frames and stall at others.
	troubled, down bool

	position, known         uint32
	packets, bytes, refused int
	length                  int // of the frame so far
}

func (k *fakeKernel) sendto() unix.Errno {
	if k.down {
		return unix.ENETDOWN
	}
	sent := false
	defer func() {
		if sent && !k.old {
			k.tx.consumer.Store(k.position)
		}
	}()
	for budget := oldBudget; ; budget-- {
		if k.position == k.known {
			k.tx.consumer.Store(k.position)
			if k.known = k.tx.producer.Load(); k.position == k.known {
				return 0
			}
		}
		if k.old && budget == 0 || k.troubled && k.length == 0 && k.random.IntN(50) == 0 {
			return unix.EAGAIN
		}
		d := k.tx.at(k.position)
		k.position++
		if k.length += int(d.Len); continues(d) {
			continue
		}
		length := k.length
		k.length = 0
		if k.troubled && k.random.IntN(10) == 0 {
			k.refused++
			return unix.EBUSY
		}
		k.packets, k.bytes, sent = k.packets+1, k.bytes+length, true
	}
}

func newFake(seed uint64, old bool) (*Socket, *fakeKernel) {
	const start = math.MaxUint32 - 1000 // so that the indexes wrap
	s := &Socket{}
	s.tx = ring[Desc]{entries: make([]Desc, 1024), producer: new(atomic.Uint32), consumer: new(atomic.Uint32), position: start}
	s.tx.consumer.Store(start)
	s.reported, s.offered, s.wholeRing = start, start, !old
	return s, &fakeKernel{tx: &s.tx, random: rand.New(rand.NewPCG(seed, 0)), old: old, position: start, known: start}
}

func (k *fakeKernel) queue(s *Socket, frames int) {
	for range frames {
		if k.random.IntN(8) == 0 {
			s.Send([]Desc{{Len: ChunkSize, Options: unix.XDP_PKT_CONTD}})
		}
		s.Send([]Desc{{Len: uint32(60 + k.random.IntN(1000))}})
	}
	s.tx.publish()
}

func TestOneFlushEmptiesTheRingOnAnyKernel(t *testing.T) {
	for _, old := range []bool{false, true} {
		s, k := newFake(1, old)
		for frames := 1; frames < 400; frames += 7 {
			k.queue(s, frames)
			if r := s.drain(k.sendto); r.Packets != frames || r.Waiting != 0 {
				t.Fatalf("old %t: %+v for %d frames", old, r, frames)
			}
		}
	}
}

func TestReportsAgreeWithTheKernel(t *testing.T) {
	for seed := range uint64(200) {
		s, k := newFake(seed, seed%2 == 1)
		var total Report
		flush := func() {
			r := s.drain(k.sendto)
			total = Report{total.Packets + r.Packets, total.Bytes + r.Bytes, total.Refused + r.Refused, total.Withdrawn + r.Withdrawn, 0}
		}
		queued := 0
		for range 100 {
			k.troubled, k.down = true, k.random.IntN(10) == 0
			if frames := k.random.IntN(100); s.Unsent() < 200 {
				k.queue(s, frames)
				queued += frames
			}
			flush()
		}
		k.troubled, k.down = false, false
		flush()
		if total.Packets != k.packets || total.Refused != k.refused || k.packets+k.refused+total.Withdrawn != queued {
			t.Fatalf("seed %d: %+v of %d frames; the kernel sent %d and refused %d", seed, total, queued, k.packets, k.refused)
		}
		// An old kernel does not tell which frame it refused.
		if !k.old && total.Bytes != k.bytes {
			t.Fatalf("seed %d: %d bytes, the kernel sent %d", seed, total.Bytes, k.bytes)
		}
	}
}
