package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	sinkPort = 5001
	// flowsAtOnce run from each host. Each ends after a random number of packets, up to maxFlowPackets.
	flowsAtOnce    = 64
	maxFlowPackets = 400
	tick           = 10 * time.Millisecond
)

// traffic is numbered UDP between the lab's two hosts, both ways. It comes from real sockets, and so with
// unfinished checksums, and is checked on raw ones, which also see what the receiver's kernel would discard.
type traffic struct {
	senders  []*sender
	checkers []*checker
	sockets  []interface{ Close() error }
	// rerouting is set while a flow may be moved to another path, and so overtake its own packets.
	rerouting     atomic.Bool
	sawReordering atomic.Bool
	finishing     atomic.Bool
	receiving     errgroup.Group
}

func newTraffic(network *lab.Lab, s settings) (*traffic, error) {
	t := &traffic{}
	for i, host := range network.Hosts {
		if err := t.addHost(network, host, network.Hosts[1-i], s, uint64(i)); err != nil {
			t.close()
			return nil, err
		}
	}
	return t, nil
}

func (t *traffic) addHost(network *lab.Lab, host, other lab.Host, s settings, stream uint64) error {
	ns, err := network.Namespace(host.Name)
	if err != nil {
		return err
	}
	// On tc an unfinished checksum would reach the host so, and prove nothing. Have the kernel finish it, as a card would.
	if s.hook == lab.TC {
		edge, err := network.Namespace(host.Switch)
		if err == nil {
			err = edge.SetOffloads(fmt.Sprint("eth", host.Port), map[string]bool{"tx-checksum-ip-generic": false})
		}
		if err != nil {
			return err
		}
	}
	// Nobody reads this socket. It only keeps the host from answering with ICMP.
	sink, err := ns.ListenPacket("udp", fmt.Sprint(":", sinkPort))
	if err != nil {
		return err
	}
	t.sockets = append(t.sockets, sink)
	raw, err := ns.OpenRaw(lab.HostInterface)
	if err != nil {
		return err
	}
	c := &checker{next: map[uint32]uint32{}}
	t.sockets, t.checkers = append(t.sockets, raw), append(t.checkers, c)
	t.receiving.Go(func() error { return t.receive(raw, c) })
	t.senders = append(t.senders, &sender{ns: ns, to: [2]netip.Addr{other.IPv4, other.IPv6}, rate: s.rate, random: rand.New(rand.NewPCG(s.seed, stream))})
	return nil
}

func (t *traffic) receive(raw *netlab.RawSocket, c *checker) error {
	for {
		frame, err := raw.Receive(100 * time.Millisecond)
		switch {
		case err == nil:
			before := c.reordered
			if c.check(frame, t.rerouting.Load()); c.reordered > before {
				t.sawReordering.Store(true)
			}
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		case t.finishing.Load():
			return nil
		}
	}
}

// send returns when ctx ends.
func (t *traffic) send(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, s := range t.senders {
		group.Go(func() error { return s.run(ctx) })
	}
	return group.Wait()
}

// finish checks the frames that are still waiting, and adds everything up.
func (t *traffic) finish() (total trafficCounts, err error) {
	t.finishing.Store(true)
	err = t.receiving.Wait()
	for _, s := range t.senders {
		total.sent += s.sent
		total.flows += int64(s.flows)
	}
	for _, c := range t.checkers {
		total.add(c.trafficCounts)
	}
	return total, err
}

func (t *traffic) close() {
	for _, socket := range t.sockets {
		_ = socket.Close()
	}
	_ = t.receiving.Wait() // they fail, now that their sockets are closed
}

type sender struct {
	ns     *netlab.Namespace
	to     [2]netip.Addr
	rate   int
	random *rand.Rand

	running [flowsAtOnce]flow
	flows   uint32
	sent    int64
}

type flow struct {
	conn              net.Conn
	id, next, packets uint32
}

func (s *sender) run(ctx context.Context) error {
	defer func() {
		for i := range s.running {
			s.running[i].end()
		}
	}()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	// A missed tick is not made up for, so a busy machine gets less traffic and no longer bursts.
	for owed := 0.0; ctx.Err() == nil; <-ticker.C {
		for owed += float64(s.rate) * tick.Seconds(); owed >= 1; {
			// Runs of one flow are what a change of path could reorder.
			f, run := &s.running[s.random.IntN(flowsAtOnce)], 1+s.random.IntN(4)
			for range run {
				if err := s.sendOne(f); err != nil {
					return err
				}
			}
			owed -= float64(run)
		}
	}
	return nil
}

func (s *sender) sendOne(f *flow) error {
	if f.next == f.packets {
		f.end()
		s.flows++
		conn, err := s.ns.Dial(context.Background(), "udp", netip.AddrPortFrom(s.to[s.flows%2], sinkPort).String())
		if err != nil {
			return err
		}
		*f = flow{conn: conn, id: s.flows, packets: 1 + s.random.Uint32N(maxFlowPackets)}
	}
	_, err := f.conn.Write(payload(f.id, f.next))
	f.next++
	s.sent++
	return err
}

func (f *flow) end() {
	if f.conn != nil {
		_ = f.conn.Close()
	}
}
