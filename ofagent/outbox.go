package ofagent

import (
	"errors"
	"sync"
	"sync/atomic"
)

const (
	// chunkSize is how much is written at once.
	chunkSize = 64 << 10
	// replyBacklog is how far a peer may fall behind before its requests wait. It is
	// below maxPacketInBacklog, so that a long reply alone costs no PACKET_IN.
	replyBacklog = 256 << 10
)

var errOutboxClosed = errors.New("the connection has ended")

// An outbox holds the bytes that wait to be written to one peer. Whatever is
// added while a write is under way goes out in the next, so an idle connection
// sends at once and a busy one in large pieces.
type outbox struct {
	total *atomic.Int64 // of all the agent's outboxes

	mu      sync.Mutex
	changed sync.Cond
	chunks  [][]byte
	spare   []byte
	size    int // of chunks, and of the one being written
	closed  bool
}

func newOutbox(total *atomic.Int64) *outbox {
	o := &outbox{total: total}
	o.changed.L = &o.mu
	return o
}

func (o *outbox) backlog() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.size
}

// add queues whole messages without waiting.
func (o *outbox) add(messages []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return errOutboxClosed
	}
	last := len(o.chunks) - 1
	if last < 0 || len(o.chunks[last])+len(messages) > chunkSize {
		if last >= 0 && o.spare == nil {
			o.spare = make([]byte, 0, chunkSize)
		}
		o.chunks, o.spare = append(o.chunks, o.spare), nil
		last++
	}
	o.chunks[last] = append(o.chunks[last], messages...)
	o.grow(len(messages))
	return nil
}

// addWhenRoom is add, after waiting for the peer to catch up.
func (o *outbox) addWhenRoom(messages []byte) error {
	o.mu.Lock()
	for o.size >= replyBacklog && !o.closed {
		o.changed.Wait()
	}
	o.mu.Unlock()
	return o.add(messages)
}

func (o *outbox) grow(bytes int) {
	o.size += bytes
	o.total.Add(int64(bytes))
	o.changed.Broadcast()
}

// drain passes chunks to write until the outbox is closed and empty, or write fails.
func (o *outbox) drain(write func([]byte) error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	for {
		for len(o.chunks) == 0 {
			if o.closed {
				return nil
			}
			o.changed.Wait()
		}
		chunk := o.chunks[0]
		o.chunks[0], o.chunks = nil, o.chunks[1:]
		o.mu.Unlock()
		err := write(chunk)
		o.mu.Lock()
		o.spare = chunk[:0]
		if o.grow(-len(chunk)); err != nil {
			return err
		}
	}
}

// close refuses more messages. What is queued is still written.
func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	o.changed.Broadcast()
}

// discard is close, and drops what is queued.
func (o *outbox) discard() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, chunk := range o.chunks {
		o.grow(-len(chunk))
	}
	o.chunks, o.closed = nil, true
	o.changed.Broadcast()
}
