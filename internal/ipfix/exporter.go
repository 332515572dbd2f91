// Package ipfix sends a switch's pinned flows to an IPFIX collector over UDP (RFC 7011).
//
// A flow is exported when it ends, at each active timeout while it lasts, and when the
// exporter closes. Each record has the traffic since the last, so a collector's totals
// are the switch's. The switch only ever adds to a queue: it never waits for the exporter.
package ipfix

import (
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"time"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
)

const (
	// DefaultPort is the port that IANA gives to IPFIX.
	DefaultPort = 4739
	// DefaultActiveTimeout is for a Config that gives none.
	DefaultActiveTimeout = time.Minute

	// tick is how long an ended flow may wait for others to fill a message.
	tick            = 100 * time.Millisecond
	scansPerTimeout = 4
	// endsPerScannedFlow keeps the queue moving during a scan, and the scan moving during a flood of ends.
	endsPerScannedFlow = 4
)

// Config says where and how to export.
type Config struct {
	Collector     string // HOST:PORT
	ActiveTimeout time.Duration
	Domain        uint32 // the observation domain id, which tells apart the switches of one host
	Logger        *slog.Logger
}

// Exporter exports the flows of one switch.
type Exporter struct {
	sw            *dataplane.Switch
	activeTimeout time.Duration
	queue         queue
	ledger        ledger
	sender        *sender
	current       record // the one in hand, kept here so that none is allocated

	stopObserving func()
	stop, done    chan struct{}
	closeOnce     sync.Once
}

// Start begins to export. Close the exporter before the switch.
func Start(sw *dataplane.Switch, config Config) (*Exporter, error) {
	conn, err := net.Dial("udp", config.Collector)
	if err != nil {
		return nil, fmt.Errorf("IPFIX collector %s: %w", config.Collector, err)
	}
	return start(sw, config, conn), nil
}

func start(sw *dataplane.Switch, config Config, conn io.WriteCloser) *Exporter {
	e := &Exporter{
		sw: sw, activeTimeout: cmp.Or(config.ActiveTimeout, DefaultActiveTimeout),
		sender: newSender(conn, config, sw.Now),
		stop:   make(chan struct{}), done: make(chan struct{}),
	}
	e.stopObserving = sw.Observe(dataplane.Observer{AllFlows: true, Removed: e.removed})
	go e.run(sw.Now())
	return e
}

// Close exports what is left, the live flows included.
func (e *Exporter) Close() error {
	var err error
	e.closeOnce.Do(func() {
		close(e.stop)
		<-e.done
		err = e.sender.conn.Close()
	})
	return err
}

// Counters returns how many records were sent and lost.
func (e *Exporter) Counters() []dataplane.Counter {
	_, overflowed := e.queue.counts()
	return []dataplane.Counter{
		{Name: "ipfix_sent", Description: "flow records sent to the IPFIX collector", Value: e.sender.sent.Load()},
		{Name: "ipfix_queue_full", Description: "flow records lost because flows ended faster than they could be exported", Value: overflowed},
		{Name: "ipfix_send_failed", Description: "flow records that could not be sent, or that the collector's host refused", Value: e.sender.lost.Load()},
	}
}

func (e *Exporter) removed(event *dataplane.Removed) {
	if event.Rule.Table != flowtable.DFTTable {
		return
	}
	r := newRecord(event.Rule, event.Stats, endForced)
	if event.Reason == flowtable.RemovedIdle {
		r.reason = endIdle
	}
	e.queue.push(&r)
}

func (e *Exporter) run(scanned time.Duration) {
	defer close(e.done)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	period := e.activeTimeout / scansPerTimeout
	for {
		select {
		case <-e.stop:
			e.finish()
			return
		case <-ticker.C:
		}
		e.exportWaiting()
		if now := e.sw.Now(); now-scanned >= period {
			scanned = now
			e.scan(now-e.activeTimeout+period/2, endActive) // at the scan nearest to each flow's timeout
		}
		e.sender.flush()
	}
}

func (e *Exporter) finish() {
	e.sw.Barrier()
	e.exportWaiting()
	e.scan(math.MaxInt64, endForced)
	e.sw.Barrier()
	e.stopObserving()
	e.exportWaiting()
	e.sender.flush()
}

func (e *Exporter) exportWaiting() {
	waiting, _ := e.queue.counts()
	e.exportEnded(waiting)
}

func (e *Exporter) exportEnded(most int) {
	for r := &e.current; most > 0 && e.queue.pop(r); most-- {
		if e.ledger.end(r) {
			e.sender.add(r)
		}
	}
}

// scan exports the live flows that were created or last exported by cutoff.
func (e *Exporter) scan(cutoff time.Duration, reason endReason) {
	now := e.sw.Now()
	e.ledger.beginScan(cutoff)
	for flow := range e.sw.Flows(flowtable.Filter{}) {
		e.exportEnded(endsPerScannedFlow)
		if e.current = newRecord(&flow.Rule, flow.Stats, reason); e.ledger.live(&e.current, now) {
			e.sender.add(&e.current)
		}
	}
	waiting, lost := e.queue.counts()
	e.ledger.endScan(lost > 0 && waiting == 0)
}
