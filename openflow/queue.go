package openflow

import "time"

// QueueAll selects every queue of a port.
const QueueAll uint32 = 0xffffffff

// QueueConfigRequest lists the queues of a port, or of all with [PortAny].
type QueueConfigRequest struct{ Port uint32 }

func (m *QueueConfigRequest) walk(w *wire) {
	if w.paddedPort(&m.Port); !w.v10 {
		w.pad(4)
	}
}

// QueueProperty is a queue's minimum rate (type 1), its maximum rate (2), or a vendor's own setting.
type QueueProperty struct {
	Type uint16
	Data []byte
}

func (p *QueueProperty) walk(w *wire) {
	s := tlv(w, &p.Type, ErrBadLength)
	w.pad(4)
	w.rest(&p.Data)
	w.close(s)
}

// Queue describes a queue.
type Queue struct {
	ID, Port   uint32
	Properties []QueueProperty
}

func (q *Queue) walk(w *wire) {
	start, padding := w.offset(), 2
	u32(w, &q.ID)
	if !w.v10 {
		u32(w, &q.Port)
		padding = 6
	}
	s := w.open(w.length(), start, ErrBadLength)
	w.pad(padding)
	list(w, &q.Properties, (*QueueProperty).walk)
	w.close(s)
}

// QueueConfigReply answers a [QueueConfigRequest].
type QueueConfigReply struct {
	Port   uint32
	Queues []Queue
}

func (m *QueueConfigReply) walk(w *wire) {
	w.paddedPort(&m.Port)
	w.pad(4)
	list(w, &m.Queues, (*Queue).walk)
}

// QueueStatsRequest reads the counters of queues.
type QueueStatsRequest struct{ Port, Queue uint32 }

func (m *QueueStatsRequest) walk(w *wire) {
	w.onlyPart()
	w.paddedPort(&m.Port)
	u32(w, &m.Queue)
}

// QueueStats holds a queue's counters.
type QueueStats struct {
	Port, Queue                  uint32
	TxBytes, TxPackets, TxErrors uint64
	Duration                     time.Duration
}

func (q *QueueStats) walk(w *wire) {
	w.paddedPort(&q.Port)
	u32(w, &q.Queue)
	u64(w, &q.TxBytes, &q.TxPackets, &q.TxErrors)
	if !w.v10 {
		w.duration(&q.Duration)
	}
}

// QueueStatsReply answers a [QueueStatsRequest].
type QueueStatsReply struct {
	Part
	Queues []QueueStats
}

func (m *QueueStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Queues, (*QueueStats).walk)
}
