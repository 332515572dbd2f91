package demo

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	serverPort = 5201
	chunkBytes = 64 << 10
)

// traffic is TCP from the first host to the second, as fast as it goes.
type traffic struct {
	sender   *netlab.Namespace
	listener net.Listener
	flows    []*flow
	conns    []net.Conn
	running  sync.WaitGroup
}

type flow struct {
	port      uint16
	delivered atomic.Int64
}

func (t *traffic) prepare(network *lab.Lab) (err error) {
	var hosts [2]*netlab.Namespace
	for i, host := range network.Hosts {
		if hosts[i], err = network.Namespace(host.Name); err != nil {
			return err
		}
		// The demo's rules carry IPv4 alone, so the hosts must need no ARP, and send no IPv6.
		peer := network.Hosts[1-i]
		if err := hosts[i].AddNeighbor(lab.HostInterface, peer.IPv4, peer.MAC()); err != nil {
			return err
		}
		if err := hosts[i].Sysctl("net/ipv6/conf/all/disable_ipv6", "1"); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	t.sender = hosts[0]
	t.listener, err = hosts[1].Listen("tcp4", netip.AddrPortFrom(network.Hosts[1].IPv4, serverPort).String())
	return err
}

// startWave connects all its flows before any sends, so that no handshake queues behind its own wave.
func (t *traffic) startWave(ctx context.Context) error {
	connected := make(chan struct{})
	defer close(connected)
	for range flowsPerWave {
		out, in, err := t.connect(ctx)
		if err != nil {
			return err
		}
		f := &flow{port: netip.MustParseAddrPort(out.LocalAddr().String()).Port()}
		t.flows = append(t.flows, f)
		t.running.Go(func() { f.receive(in) })
		t.running.Go(func() {
			<-connected
			send(out)
		})
	}
	return nil
}

// connect has all the patience for one handshake, since each waits behind the flows that already run.
func (t *traffic) connect(ctx context.Context) (out, in net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepPatience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = t.listener.Close() })()
	if out, err = t.sender.Dial(ctx, "tcp4", t.listener.Addr().String()); err != nil {
		return nil, nil, err
	}
	t.conns = append(t.conns, out)
	if in, err = t.listener.Accept(); err != nil {
		return nil, nil, err
	}
	t.conns = append(t.conns, in)
	return out, in, nil
}

func send(conn net.Conn) {
	for chunk := make([]byte, chunkBytes); ; {
		if _, err := conn.Write(chunk); err != nil {
			return
		}
	}
}

func (f *flow) receive(conn net.Conn) {
	for chunk := make([]byte, chunkBytes); ; {
		n, err := conn.Read(chunk)
		if err != nil {
			return
		}
		f.delivered.Add(int64(n))
	}
}

func (t *traffic) delivered() []int64 {
	bytes := make([]int64, len(t.flows))
	for i, flow := range t.flows {
		bytes[i] = flow.delivered.Load()
	}
	return bytes
}

func (t *traffic) stop() {
	if t.listener != nil {
		_ = t.listener.Close()
	}
	for _, conn := range t.conns {
		// A socket that lingered over its unsent data would keep its namespace alive.
		_ = conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}
	t.running.Wait()
}
