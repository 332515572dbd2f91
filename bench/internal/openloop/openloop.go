// Package openloop offers a set load on one interface and counts what arrives at another, to measure
// any switch from outside.
package openloop

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"pepswitch/bench/internal/sender"
	"pepswitch/bench/internal/tester"
	"pepswitch/bench/internal/traffic"
)

const (
	// keptUp is the share of the requested rate below which the generator was the limit.
	keptUp = 0.99
	// residualWait is how long frames may take to arrive after a trial, as in RFC 2544, section 23.
	residualWait = 2 * time.Second
	// templates is a multiple of the length of IMIX and of the sender's batch.
	templates = 96
)

// Config describes a Generator.
type Config struct {
	Port, Sink  string // Sink may be empty
	Traffic     traffic.Spec
	Destination net.HardwareAddr // nil keeps the traffic's own
}

// Trial is the outcome of offering one rate. Rates are in frames a second.
type Trial struct {
	Requested float64 `json:"requested_rate"` // 0 is as fast as possible
	Offered   float64 `json:"offered_rate"`
	Sent      uint64  `json:"sent"`
	Refused   uint64  `json:"refused"`            // by the interface
	Received  *uint64 `json:"received,omitempty"` // if there is a sink
	// GeneratorLimited says that the generator could offer no more.
	GeneratorLimited bool `json:"generator_limited"`
}

// Lossless reports whether the sink got exactly the frames that were offered.
func (t Trial) Lossless() bool { return t.Received != nil && *t.Received == t.Sent && t.Refused == 0 }

// Generator sends on one interface, and may count on another.
type Generator struct {
	config Config
	sender *sender.Sender
	sink   *tester.Sink
}

// Open opens a Generator on interfaces of the calling thread's namespace.
func Open(config Config) (*Generator, error) {
	port, err := findUp(config.Port)
	if err != nil {
		return nil, err
	}
	g := &Generator{config: config}
	if g.sender, err = sender.Open(port); err != nil {
		return nil, err
	}
	if config.Sink != "" {
		if g.sink, err = OpenSink(config.Sink); err != nil {
			g.Close()
			return nil, err
		}
	}
	return g, nil
}

// OpenSink counts a Generator's frames on an interface of the calling thread's namespace.
func OpenSink(name string) (*tester.Sink, error) {
	device, err := findUp(name)
	if err != nil {
		return nil, err
	}
	return tester.OpenSink(device)
}

func findUp(name string) (*net.Interface, error) {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %q: %w (see `ip link`)", name, errors.Unwrap(err))
	}
	if device.Flags&net.FlagUp == 0 {
		return nil, fmt.Errorf("interface %q is down: bring it up with `ip link set`", name)
	}
	return device, nil
}

// Close leaves both interfaces as they were.
func (g *Generator) Close() {
	g.sender.Close()
	if g.sink != nil {
		g.sink.Close()
	}
}

// Offer sends at a rate, or with 0 as fast as it can, until the time is over or ctx ends.
func (g *Generator) Offer(ctx context.Context, rate float64, duration time.Duration) (Trial, error) {
	spec := g.config.Traffic
	frames, nextFlow := spec.Frames(templates, func() uint32 { return 0 }), spec.Order(1)
	for _, frame := range frames {
		copy(frame, g.config.Destination)
	}
	var before uint64
	if g.sink != nil {
		var err error
		if before, err = g.sink.Frames(); err != nil {
			return Trial{}, err
		}
	}
	offer, err := g.sender.Play(ctx, sender.Stream{
		Rate: rate, Duration: duration, Frames: frames, Prepare: func(frame []byte) { spec.SetFlow(frame, nextFlow()) },
	})
	if err != nil {
		return Trial{}, err
	}
	if offer.Elapsed == 0 {
		return Trial{}, context.Cause(ctx)
	}
	trial := Trial{Requested: rate, Offered: offer.Rate(), Sent: offer.Sent, Refused: offer.Refused}
	trial.GeneratorLimited = rate == 0 || trial.Offered < keptUp*rate
	if g.sink == nil {
		return trial, nil
	}
	for deadline := time.Now().Add(residualWait); ; time.Sleep(10 * time.Millisecond) {
		after, err := g.sink.Frames()
		trial.Received = new(after - before)
		if err != nil || *trial.Received >= trial.Sent || time.Now().After(deadline) {
			return trial, err
		}
	}
}
