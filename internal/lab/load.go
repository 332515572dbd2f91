package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A host has about flowsPerHost flows at a time. Each lasts about flowTime, and so outlives a change of trees.
	flowsPerHost = 30
	flowTime     = 3 * time.Second
	// mostFlows bounds those that run at once, however many hosts there are and however slow the network is.
	mostFlows = 2000
	writeGap  = 50 * time.Millisecond
	// mostUsualMbps is what a small machine can carry through a large lab.
	mostUsualMbps = 300
)

// Load is the outcome of TCP traffic between a lab's hosts.
type Load struct {
	Seconds       float64 `json:"seconds"`
	OfferedMbps   float64 `json:"offered_mbps"`
	DeliveredMbps float64 `json:"delivered_mbps"`
	// Flows counts the connections that were made.
	Flows int64  `json:"flows"`
	Paths []Path `json:"paths"`
}

// UsualMbps is a load that needs more than one path: for each PE, half as much again as its slowest link carries.
func (p *Plan) UsualMbps() (total float64) {
	for _, sw := range p.Switches {
		slowest := float64(mostUsualMbps)
		for _, link := range p.Links {
			if link.A == sw.Name || link.B == sw.Name {
				slowest = min(slowest, link.Mbps)
			}
		}
		if sw.PE {
			total += 1.5 * slowest
		}
	}
	return min(total, mostUsualMbps)
}

// Load offers mbps of TCP in all, in short flows from each host to the others, until duration has passed or ctx ends.
func (l *Lab) Load(ctx context.Context, mbps float64, duration time.Duration) (Load, error) {
	if len(l.Hosts) < 2 {
		return Load{}, errors.New("the lab has no two hosts to send between")
	}
	t := &traffic{lab: l}
	defer t.running.Wait()
	sending, stop := context.WithCancel(ctx)
	defer stop()
	for _, host := range l.Hosts {
		if err := t.listen(sending, host); err != nil {
			return Load{}, fmt.Errorf("listen on %s: %w", host.Name, err)
		}
	}
	// Readings go on after an interrupt, so that it still gives a result.
	reading := context.WithoutCancel(ctx)
	gauge, err := l.newGauge(reading, t.sinks)
	if err != nil {
		return Load{}, err
	}
	defer gauge.close()

	began := time.Now() // only now, since reaching every switch of a large lab takes a while
	defer time.AfterFunc(duration, stop).Stop()
	t.running.Go(func() { t.start(sending, mbps) })
	for sending.Err() == nil {
		pause(sending, gaugeEvery)
		if err := gauge.read(reading); err != nil {
			return Load{}, err
		}
	}
	seconds := min(time.Since(began), duration).Seconds()
	return Load{seconds, mbps, megabits(t.delivered.Load()) / seconds, t.flows.Load(), gauge.paths(seconds)}, nil
}

func megabits(bytes uint64) float64 { return float64(bytes) * 8 / 1e6 }

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

type traffic struct {
	lab *Lab
	// sinks has two for each host: IPv4, then IPv6.
	sinks     []netip.AddrPort
	running   sync.WaitGroup
	flows     atomic.Int64
	delivered atomic.Uint64
}

func (t *traffic) Write(b []byte) (int, error) {
	t.delivered.Add(uint64(len(b)))
	return len(b), nil
}

// resetAtEnd leaves nothing in the kernel's buffers, to be sent after the load has ended.
func resetAtEnd(ctx context.Context, conn net.Conn) (stop func() bool) {
	return context.AfterFunc(ctx, func() { _, _ = conn.(*net.TCPConn).SetLinger(0), conn.Close() })
}

func (t *traffic) listen(ctx context.Context, host Host) error {
	listener, err := t.lab.namespaces[fold(host.Name)].Listen("tcp", "[::]:0")
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	port := listener.Addr().(*net.TCPAddr).AddrPort().Port()
	t.sinks = append(t.sinks, netip.AddrPortFrom(host.IPv4, port), netip.AddrPortFrom(host.IPv6, port))
	t.running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			t.running.Go(func() {
				defer conn.Close()
				defer resetAtEnd(ctx, conn)()
				_, _ = io.Copy(t, conn)
			})
		}
	})
	return nil
}

// start begins flows at random times, between random hosts.
func (t *traffic) start(ctx context.Context, mbps float64) {
	hosts := t.lab.Hosts
	atOnce := float64(min(flowsPerHost*len(hosts), mostFlows/4))
	chunk := make([]byte, max(1, int(mbps*1e6/8/atOnce*writeGap.Seconds())))
	room := make(chan struct{}, mostFlows)
	for next := time.Now(); ctx.Err() == nil; pause(ctx, time.Until(next)) {
		next = next.Add(time.Duration(rand.ExpFloat64() * float64(flowTime) / atOnce))
		from := rand.IntN(len(hosts))
		to := (from + 1 + rand.IntN(len(hosts)-1)) % len(hosts)
		select {
		case room <- struct{}{}:
			t.running.Go(func() {
				t.send(ctx, hosts[from], t.sinks[2*to+rand.IntN(2)], chunk)
				<-room
			})
		default:
		}
	}
}

// send runs one flow. One that fails shows as traffic that was not delivered.
func (t *traffic) send(ctx context.Context, from Host, to netip.AddrPort, chunk []byte) {
	conn, err := t.lab.namespaces[fold(from.Name)].Dial(ctx, "tcp", to.String())
	if err != nil {
		return
	}
	t.flows.Add(1)
	defer conn.Close()
	defer resetAtEnd(ctx, conn)()
	next := time.Now()
	for range (flowTime/2 + rand.N(flowTime)) / writeGap {
		if _, err := conn.Write(chunk); err != nil {
			return
		}
		next = next.Add(writeGap)
		pause(ctx, time.Until(next))
	}
	if conn.(*net.TCPConn).CloseWrite() == nil {
		_, _ = io.Copy(io.Discard, conn) // until the sink has had it all
	}
}
