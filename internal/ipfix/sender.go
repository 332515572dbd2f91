package ipfix

import (
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// templateInterval is how long a collector that has just started may have to wait for the templates.
	templateInterval = 5 * time.Second
	warningInterval  = time.Minute

	// A collector's socket holds about 90 messages by default, so they go in small bursts: 10,000 a second at most.
	burstMessages = 20
	burstInterval = 2 * time.Millisecond
)

// sender packs records into messages, and writes those at a pace that a collector can follow.
type sender struct {
	conn   io.WriteCloser
	domain uint32
	log    *slog.Logger
	uptime func() time.Duration // the switch's clock

	message      message
	epoch        time.Time // when the switch's clock began, by the wall clock of this moment
	sequence     uint32
	lastRecords  uint32 // in the last message that was written
	burst        int
	burstBegan   time.Time
	templatesDue time.Time
	warned       time.Time

	sent, lost atomic.Uint64 // records
}

func (s *sender) add(r *record) {
	if s.message.records > 0 && s.message.add(r, s.epoch) {
		return
	}
	s.flush()
	now := time.Now()
	withTemplates := !now.Before(s.templatesDue)
	if withTemplates {
		s.templatesDue = now.Add(templateInterval)
	}
	s.epoch = now.Add(-s.uptime())
	s.message.begin(withTemplates)
	s.message.add(r, s.epoch)
}

func (s *sender) flush() {
	records := s.message.records
	if records == 0 {
		return
	}
	s.pace()
	wire := s.message.finish(time.Now(), s.sequence, s.domain)
	s.sequence += records // even if they are lost, so that the collector sees the gap
	s.message.records = 0

	_, err := s.conn.Write(wire)
	if errors.Is(err, syscall.ECONNREFUSED) {
		// That was the answer to an earlier message, and this one has not been tried.
		s.fail(s.lastRecords, err)
		_, err = s.conn.Write(wire)
	}
	if err != nil {
		s.fail(records, err)
		records = 0
	}
	s.sent.Add(uint64(records))
	s.lastRecords = records
}

func (s *sender) pace() {
	if s.burst++; s.burst == burstMessages {
		time.Sleep(time.Until(s.burstBegan.Add(burstInterval)))
		s.burst, s.burstBegan = 0, time.Now()
	}
}

func (s *sender) fail(records uint32, err error) {
	s.lost.Add(uint64(records))
	s.templatesDue = time.Time{}
	if time.Since(s.warned) >= warningInterval {
		s.warned = time.Now()
		s.log.Warn("IPFIX records are being lost; is the collector running?", "error", err)
	}
}
