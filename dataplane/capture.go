package dataplane

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/tap"
	"pepswitch/flowtable"
)

// Both executors copy the frames that they handle themselves, so a capture changes no packet's path or order.

// MaxCaptures is how many captures may run at once.
const MaxCaptures = 8

// capturePoll is how often copies are collected. No packet has to wake anything.
const capturePoll = 10 * time.Millisecond

// CaptureFilter selects the frames that enter and leave a port, or with Dropped those that are dropped there.
// Port 0 is all ports.
type CaptureFilter struct {
	Port    uint32
	Dropped bool
}

// A CapturedFrame is a copy of a frame.
type CapturedFrame struct {
	Time time.Time
	// Port is 0 for a dropped frame that came from a controller.
	Port uint32
	Sent bool
	// Drop names the counter of a dropped frame.
	Drop string
	// Length is more than that of Data if the frame was too long to copy whole.
	Length int
	Data   []byte
}

// A Capture collects copies of frames until it is closed.
type Capture struct {
	s      *Switch
	filter tap.Filter

	// The switch's captures guard these.
	frames []CapturedFrame
	bytes  int
	missed uint64
}

// captures share one set of sources, which exists only while one of them runs.
type captures struct {
	sync.Mutex
	running []*Capture
	sources []tap.Source
	kernel  *fastpath.Tap
}

// Capture starts a capture. Every frame that arrives after it returns is offered to it.
func (s *Switch) Capture(filter CaptureFilter) (*Capture, error) {
	c := &Capture{s: s, filter: tap.Filter{Events: tap.Received | tap.Sent, Port: filter.Port}}
	if filter.Dropped {
		c.filter.Events = tap.Dropped
	}
	if !s.enter() {
		return nil, ErrClosed
	}
	defer s.leave()
	all := &s.captures
	all.Lock()
	defer all.Unlock()
	switch len(all.running) {
	case MaxCaptures:
		return nil, fmt.Errorf("%d captures are running, which is the limit", MaxCaptures)
	case 0:
		if err := s.openTaps(); err != nil {
			return nil, err
		}
	}
	all.collect() // what was copied earlier is not for this one
	all.running = append(all.running, c)
	all.setFilters()
	return c, nil
}

// Next waits a moment, and returns the frames since the last call, with the number that there was no room for.
func (c *Capture) Next(ctx context.Context) (frames []CapturedFrame, missed uint64, err error) {
	select {
	case <-time.After(capturePoll):
	case <-ctx.Done():
		return nil, 0, context.Cause(ctx)
	}
	if !c.s.enter() {
		return nil, 0, ErrClosed
	}
	defer c.s.leave()
	all := &c.s.captures
	all.Lock()
	defer all.Unlock()
	all.collect()
	frames, missed = c.frames, c.missed
	c.frames, c.bytes, c.missed = nil, 0, 0
	slices.SortStableFunc(frames, func(a, b CapturedFrame) int { return a.Time.Compare(b.Time) })
	return frames, missed, nil
}

// Close ends the capture.
func (c *Capture) Close() {
	s, all := c.s, &c.s.captures
	open := s.enter()
	if open {
		defer s.leave()
	}
	all.Lock()
	defer all.Unlock()
	if all.running = slices.DeleteFunc(all.running, func(other *Capture) bool { return other == c }); open {
		all.setFilters()
	}
	if len(all.running) > 0 {
		return
	}
	s.setTaps(func() *tap.Tap { return nil })
	if all.kernel != nil {
		all.kernel.Close()
	}
	all.sources, all.kernel = nil, nil
}

func (s *Switch) openTaps() (err error) {
	all := &s.captures
	if s.fast != nil {
		if all.kernel, err = s.fast.OpenTap(); err != nil {
			return err
		}
		all.sources = append(all.sources, all.kernel)
	}
	s.setTaps(func() *tap.Tap {
		t := tap.New()
		all.sources = append(all.sources, t)
		return t
	})
	return nil
}

func (s *Switch) setTaps(next func() *tap.Tap) {
	s.engine.SetTaps(next)
	s.packetIns.tap.Store(next())
}

func (all *captures) setFilters() {
	var union tap.Filter
	for _, c := range all.running {
		union = union.With(c.filter)
	}
	for _, source := range all.sources {
		source.SetFilter(union)
	}
}

// collect deals the sources' copies to the captures that want them.
func (all *captures) collect() {
	for _, source := range all.sources {
		missed := source.Drain(func(note *tap.Note, frame []byte) {
			for _, c := range all.running {
				if c.filter.Takes(note.Event, note.Port) {
					c.add(note, frame)
				}
			}
		})
		for _, c := range all.running {
			c.missed += missed
		}
	}
}

func (c *Capture) add(note *tap.Note, frame []byte) {
	const overhead = 100 // bytes for each frame, about
	if c.bytes += len(frame) + overhead; c.bytes > 2*tap.RoomBytes {
		c.missed++
		return
	}
	captured := CapturedFrame{Time: note.Time, Sent: note.Event == tap.Sent, Length: note.Length, Data: slices.Clone(frame)}
	if note.Port <= flowtable.MaxPort || note.Port == flowtable.PortLocal {
		captured.Port = note.Port
	}
	if note.Event == tap.Dropped {
		captured.Drop = note.Reason.String()
	}
	c.frames = append(c.frames, captured)
}
