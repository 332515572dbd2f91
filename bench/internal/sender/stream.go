package sender

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

// A sleep overshoots by tens of microseconds, so shorter waits spin.
const (
	shortestSleep = 200 * time.Microsecond
	longestSleep  = 50 * time.Millisecond // so that a slow stream still ends on request
)

// Stream is an open-loop load: it keeps to its schedule whatever becomes of the frames.
type Stream struct {
	Rate     float64 // frames a second; 0 is as fast as possible
	Duration time.Duration
	Frames   [][]byte           // sent in turn, again and again
	Prepare  func(frame []byte) // edits each frame just before it is sent
}

// Offer is what a Stream achieved.
type Offer struct {
	Sent    uint64
	Refused uint64 // by the interface, whose queue was full or whose peer was down
	Elapsed time.Duration
}

// Rate returns the frames offered each second.
func (o Offer) Rate() float64 { return float64(o.Sent+o.Refused) / o.Elapsed.Seconds() }

// Play sends a stream until its time is over or ctx ends. When it falls behind, it catches up in batches.
func (s *Sender) Play(ctx context.Context, stream Stream) (Offer, error) {
	var offer Offer
	start := time.Now()
	for ; offer.Elapsed < stream.Duration && ctx.Err() == nil; offer.Elapsed = time.Since(start) {
		offered := offer.Sent + offer.Refused
		due := uint64(maxBatch)
		if stream.Rate > 0 {
			due = min(due, uint64(offer.Elapsed.Seconds()*stream.Rate)+1-offered)
		}
		if due == 0 {
			next := min(float64(offered)/stream.Rate, stream.Duration.Seconds())
			wait(time.Duration(next*float64(time.Second)) - offer.Elapsed)
			continue
		}
		batch := stream.Frames[offered%uint64(len(stream.Frames)):]
		batch = batch[:min(len(batch), int(due))]
		for _, frame := range batch {
			stream.Prepare(frame)
		}
		sent, err := s.Send(batch)
		if err != nil {
			return offer, err
		}
		offer.Sent += uint64(sent)
		offer.Refused += uint64(len(batch) - sent)
	}
	return offer, nil
}

// wait sleeps in the kernel, whose timers are finer than the Go runtime's.
func wait(d time.Duration) {
	if d >= shortestSleep {
		length := unix.NsecToTimespec(int64(min(d, longestSleep)))
		_ = unix.Nanosleep(&length, nil) // Play checks the time again
	}
}
