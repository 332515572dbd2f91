package ipfix

import (
	"cmp"
	"errors"
	"io"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/time/rate"
)

const (
	// templateInterval is how long a collector that has just started may have to wait for the templates.
	templateInterval = 5 * time.Second
	warningInterval  = time.Minute

	// A collector's socket holds about 90 messages by default, so they go in small bursts.
	burstMessages     = 20
	messagesPerSecond = 10_000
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
	templatesDue time.Time
	pace         *rate.Limiter
	warnings     rate.Sometimes

	sent, lost atomic.Uint64 // records
}

func newSender(conn io.WriteCloser, config Config, uptime func() time.Duration) *sender {
	return &sender{
		conn: conn, domain: config.Domain, log: cmp.Or(config.Logger, slog.Default()), uptime: uptime,
		pace: rate.NewLimiter(messagesPerSecond, burstMessages), warnings: rate.Sometimes{Interval: warningInterval},
	}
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
	time.Sleep(s.pace.Reserve().Delay())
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

func (s *sender) fail(records uint32, err error) {
	s.lost.Add(uint64(records))
	s.templatesDue = time.Time{}
	s.warnings.Do(func() { s.log.Warn("IPFIX records are being lost; is the collector running?", "error", err) })
}
