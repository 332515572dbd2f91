package ipfix

import "sync"

const (
	// MaxQueued is how many ended flows may wait to be sent: a full DFT of the default size, in about 100 MB.
	MaxQueued = 1 << 20
	chunkSize = 1024
)

// queue holds records in chunks, so that it takes memory only while they wait.
type queue struct {
	mu     sync.Mutex
	chunks [][]record
	length int
	lost   uint64
}

// push counts the record as lost if there is no room.
func (q *queue) push(r *record) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.length == MaxQueued {
		q.lost++
		return
	}
	if n := len(q.chunks); n == 0 || len(q.chunks[n-1]) == cap(q.chunks[n-1]) {
		q.chunks = append(q.chunks, make([]record, 0, chunkSize))
	}
	last := &q.chunks[len(q.chunks)-1]
	*last = append(*last, *r)
	q.length++
}

func (q *queue) pop(r *record) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.length == 0 {
		return false
	}
	*r, q.chunks[0] = q.chunks[0][0], q.chunks[0][1:]
	if cap(q.chunks[0]) == 0 {
		q.chunks[0], q.chunks = nil, q.chunks[1:]
	}
	q.length--
	return true
}

func (q *queue) counts() (waiting int, lost uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.length, q.lost
}
