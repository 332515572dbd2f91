// Package tap takes copies of frames for a capture, without holding them up.
package tap

import (
	"sync/atomic"
	"time"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/framequeue"
)

// Event is what happens to a frame. A Filter holds a set of them.
type Event uint32

// The events, as in the kernel's tap.h.
const (
	Received Event = 1 << iota
	Sent
	Dropped
)

// A Filter selects events at one port, or with Port 0 at all.
type Filter struct {
	Events Event
	Port   uint32
}

// Takes reports whether the filter selects an event.
func (f Filter) Takes(event Event, port uint32) bool {
	return f.Events&event != 0 && (f.Port == 0 || f.Port == port)
}

// With returns a filter that takes at least all that f and other take.
func (f Filter) With(other Filter) Filter {
	if f.Events != 0 && f.Port != other.Port {
		other.Port = 0
	}
	other.Events |= f.Events
	return other
}

// A Note says where a copy was taken.
type Note struct {
	Time   time.Time
	Event  Event
	Port   uint32
	Reason drop.Reason
	Length int // of the whole frame
}

// A Source holds copies until they are drained.
type Source interface {
	SetFilter(Filter)
	// Drain takes the copies, each of which is valid until take returns. It returns how many more there was no room for.
	Drain(take func(note *Note, frame []byte)) (missed uint64)
}

// RoomBytes is how much each Source holds.
const RoomBytes = 8 << 20

// A Tap is the Source of one goroutine at a time. A nil Tap takes nothing.
type Tap struct {
	filter atomic.Pointer[Filter]
	queue  *framequeue.Queue[Note]
	missed atomic.Uint64
}

// New returns a Tap that takes nothing yet.
func New() *Tap {
	t := &Tap{queue: framequeue.New[Note](RoomBytes/512, RoomBytes)}
	t.SetFilter(Filter{})
	return t
}

// SetFilter implements Source.
func (t *Tap) SetFilter(filter Filter) { t.filter.Store(&filter) }

// Offer copies a frame, if the filter takes it. Only a drop has a reason.
func (t *Tap) Offer(event Event, port uint32, reason drop.Reason, frame []byte) {
	if t != nil && t.filter.Load().Takes(event, port) && !t.queue.Push(Note{time.Now(), event, port, reason, len(frame)}, frame) {
		t.missed.Add(1)
	}
}

// Drain implements Source.
func (t *Tap) Drain(take func(*Note, []byte)) uint64 {
	t.queue.Drain(take)
	return t.missed.Swap(0)
}
