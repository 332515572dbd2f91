package controller_test

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"pepswitch/controller"
	"pepswitch/flowtable"
	"pepswitch/internal/lab"
	"pepswitch/openflow"
)

// sink discards the TCP streams that come to a host, and counts their bytes.
type sink struct {
	port     uint16
	received atomic.Int64
}

func (s *sink) Write(b []byte) (int, error) {
	s.received.Add(int64(len(b)))
	return len(b), nil
}

func (n *network) sink(host lab.Host) *sink {
	listener := must(n.in(host.Name).Listen("tcp", "[::]:0"))
	n.t.Cleanup(func() { _ = listener.Close() })
	s := &sink{port: listener.Addr().(*net.TCPAddr).AddrPort().Port()}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				_, _ = io.Copy(s, conn)
				_ = conn.Close()
			}()
		}
	}()
	return s
}

// upload returns when the sink has had every byte. If ctx ends first it resets the connection.
func (n *network) upload(ctx context.Context, from lab.Host, to netip.Addr, s *sink, bytes int) error {
	conn, err := n.in(from.Name).Dial(ctx, "tcp", netip.AddrPortFrom(to, s.port).String())
	if err != nil {
		return err
	}
	tcp := conn.(*net.TCPConn)
	defer tcp.Close()
	defer context.AfterFunc(ctx, func() { _, _ = tcp.SetLinger(0), tcp.Close() })()
	if _, err := tcp.Write(make([]byte, bytes)); err != nil {
		return err
	}
	if err := tcp.CloseWrite(); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, tcp)
	return err
}

func (n *network) expectUpload(from lab.Host, to netip.Addr, s *sink) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), 30*time.Second)
	defer cancel()
	const bytes = 20_000
	before := s.received.Load()
	if err := n.upload(ctx, from, to, s, bytes); err != nil || s.received.Load()-before != bytes {
		n.t.Fatalf("TCP from %s to %v delivered %d of %d bytes: %v", from.Name, to, s.received.Load()-before, bytes, err)
	}
}

// arrivals starts TCP flows from west to east, in IPv4 and IPv6 by turns, until stop.
func (n *network) arrivals(s *sink, mbps float64) (stop func()) {
	const flowBytes, mostFlows = 100_000, 2000
	ctx, cancel := context.WithCancel(n.t.Context())
	var flows sync.WaitGroup
	flows.Go(func() {
		random, next := rand.New(rand.NewPCG(1, 1)), time.Now()
		for i := 0; i < mostFlows && ctx.Err() == nil; i++ {
			flows.Go(func() { _ = n.upload(ctx, n.west, []netip.Addr{n.east.IPv4, n.east.IPv6}[i%2], s, flowBytes) })
			next = next.Add(time.Duration(random.ExpFloat64() * flowBytes * 8 / mbps * float64(time.Microsecond)))
			time.Sleep(time.Until(next))
		}
	})
	return func() {
		cancel()
		flows.Wait()
	}
}

// supersede loads the present path from west to east until new flows get another.
func (n *network) supersede() {
	_, before := eastward(n.state(), "")
	defer n.stream(n.east.IPv4, 2*time.Millisecond, 1400).stop() // 58% of a link: a warning, with no loss
	n.awaitOtherPath(before)
}

// awaitOtherPath asks west too, which gets a tree's label a moment after the controller calls the tree current.
func (n *network) awaitOtherPath(before string) {
	n.t.Helper()
	west := n.dial("west")
	defer west.Close()
	n.await("a new tree", func(s controller.State) bool {
		tree, via := eastward(s, "")
		if via == before || via == "" {
			return false
		}
		push := openflow.SetField(openflow.MPLSLabel.Is(uint64(tree.Label)))
		for _, rule := range must(west.Flows(n.t.Context(), openflow.NewFlowStatsRequest(flowtable.AllTables))) {
			if slices.ContainsFunc(rule.Instructions, func(in openflow.Instruction) bool { return slices.Contains(in.Actions, push) }) {
				return true
			}
		}
		return false
	})
}

// stream is one UDP flow from west, which east echoes.
type stream struct {
	sent, echoed atomic.Int64
	// newest is the highest number among the echoes.
	newest     atomic.Int64
	longestGap atomic.Int64
	// stop returns when the last packet has been sent.
	stop func()
	port uint16
}

// deepen lets a socket hold all that comes while its reader is kept waiting.
func deepen(conn *net.UDPConn) {
	check(must(conn.SyscallConn()).Control(func(fd uintptr) {
		check(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
	}))
}

func (n *network) stream(to netip.Addr, gap time.Duration, size int) *stream {
	server := must(n.in(n.east.Name).ListenPacket("udp", netip.AddrPortFrom(to, 0).String()))
	client := must(n.in(n.west.Name).Dial(n.t.Context(), "udp", server.LocalAddr().String()))
	deepen(server.(*net.UDPConn))
	deepen(client.(*net.UDPConn))
	ctx, cancel := context.WithTimeout(n.t.Context(), 5*time.Minute)
	var sending sync.WaitGroup
	s := &stream{stop: func() { cancel(); sending.Wait() }, port: server.LocalAddr().(*net.UDPAddr).AddrPort().Port()}
	n.t.Cleanup(func() { _, _ = server.Close(), client.Close() })
	go func() {
		number := make([]byte, 8)
		for _, from, err := server.ReadFrom(number); err == nil; _, from, err = server.ReadFrom(number) {
			_, _ = server.WriteTo(number, from)
		}
	}()
	go func() {
		number, last := make([]byte, 8), time.Now()
		for _, err := client.Read(number); err == nil; _, err = client.Read(number) {
			s.longestGap.Store(max(s.longestGap.Load(), int64(time.Since(last))))
			s.newest.Store(max(s.newest.Load(), int64(binary.BigEndian.Uint64(number))))
			s.echoed.Add(1)
			last = time.Now()
		}
	}()
	sending.Go(func() {
		ticks, payload := time.NewTicker(gap), make([]byte, size)
		defer ticks.Stop()
		for ctx.Err() == nil {
			binary.BigEndian.PutUint64(payload, uint64(s.sent.Add(1)))
			_, _ = client.Write(payload)
			select {
			case <-ticks.C:
			case <-ctx.Done():
			}
		}
	})
	n.await("the flow's first echo", func(controller.State) bool { return s.echoed.Load() > 0 })
	return s
}

// awaitEchoes is not satisfied by the late echoes of packets that were sent before it was called.
func (n *network) awaitEchoes(s *stream, more int64) {
	n.t.Helper()
	echoed, sent := s.echoed.Load(), s.sent.Load()
	n.await("the flow to run", func(controller.State) bool { return s.echoed.Load() >= echoed+more && s.newest.Load() >= sent+more })
}

func (n *network) awaitEveryEcho(s *stream) {
	n.t.Helper()
	n.await("every packet to return", func(controller.State) bool { return s.echoed.Load() == s.sent.Load() })
}

// sendMarked sends east one datagram on each of some flows, with a DSCP.
func (n *network) sendMarked(dscp, flows int) {
	server := must(n.in(n.east.Name).ListenPacket("udp", netip.AddrPortFrom(n.east.IPv4, 0).String()))
	n.t.Cleanup(func() { _ = server.Close() })
	for range flows {
		client := must(n.in(n.west.Name).Dial(n.t.Context(), "udp", server.LocalAddr().String()))
		n.t.Cleanup(func() { _ = client.Close() })
		check(ipv4.NewConn(client).SetTOS(dscp << 2))
		must(client.Write([]byte("marked")))
	}
}
