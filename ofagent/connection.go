package ofagent

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"pepswitch/internal/directconn"
	"pepswitch/openflow"
)

// How many probe intervals a TCP peer may stay silent, and may go without reading.
const (
	silentAfter  = 3
	stalledAfter = 6
)

const defaultMissSendLen = 128

// A connection is one peer, after the handshake.
type connection struct {
	agent        *Agent
	target, peer string // peer is empty on a Unix socket, whose end the kernel reports without probes
	stream       net.Conn
	conn         *openflow.Conn
	version      openflow.Version
	started      time.Time
	log          *slog.Logger
	out          *outbox
	end          context.CancelCauseFunc

	role  atomic.Uint32 // changed under Agent.mu
	async atomic.Pointer[openflow.SetAsync]

	received, refused, packetIns, packetInsDropped atomic.Uint64

	// These belong to the goroutine that reads.
	pending     []change
	bundles     map[uint32]*bundle
	bundleBytes int
	missSendLen uint16
	scratch     []byte
}

func peerName(stream net.Conn) string {
	if address, ok := stream.RemoteAddr().(*net.TCPAddr); ok {
		return address.String()
	}
	return ""
}

// abort closes a stream without waiting to send TLS's farewell.
func abort(stream net.Conn) {
	if secure, ok := stream.(*tls.Conn); ok {
		stream = secure.NetConn()
	}
	_ = stream.Close()
}

// isHangUp reports whether a connection ended in one of the ordinary ways.
func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) ||
		errors.Is(err, context.Canceled) || errors.Is(err, net.ErrClosed)
}

// An ending says how far a connection got, and why it ended.
type ending struct {
	version  openflow.Version // 0 if the handshake failed
	received uint64
	err      error
}

// serve runs a connection to its end.
func (a *Agent) serve(stream net.Conn, target string, hello greeting) ending {
	ctx, end := context.WithCancelCause(a.ctx)
	defer end(nil)
	defer stream.Close()
	context.AfterFunc(ctx, func() { abort(stream) })

	_ = stream.SetDeadline(time.Now().Add(a.handshakeTimeout())) // if the stream is closed, the handshake says so
	conn, err := hello.exchange(directconn.Wrap(stream), a.config.Protocols)
	if err != nil {
		return ending{err: err}
	}
	_ = stream.SetDeadline(time.Time{})

	c := &connection{
		agent: a, target: target, peer: peerName(stream), stream: stream, conn: conn, version: conn.Version(),
		started: time.Now(), log: a.log.With("target", target), out: newOutbox(&a.backlog), end: end,
		bundles: map[uint32]*bundle{}, missSendLen: defaultMissSendLen,
	}
	c.role.Store(uint32(openflow.RoleEqual))
	c.async.Store(&defaultAsync)
	context.AfterFunc(ctx, c.out.discard)

	level := slog.LevelDebug // every run of ovs-ofctl connects
	if c.peer != "" {
		c.log, level = c.log.With("peer", c.peer), slog.LevelInfo
	}
	c.log.Log(ctx, level, "OpenFlow connected", "version", c.version.String())
	if err = c.run(); ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if !isHangUp(err) {
		level = a.warningLevel()
	}
	c.log.Log(ctx, level, "OpenFlow disconnected", "reason", err)
	return ending{c.version, c.received.Load(), err}
}

func (c *connection) run() error {
	a := c.agent
	a.mu.Lock()
	a.connections = append(a.connections, c)
	a.followControllers()
	a.mu.Unlock()
	defer func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.connections = slices.DeleteFunc(a.connections, func(other *connection) bool { return other == c })
		a.followControllers()
	}()

	var writer sync.WaitGroup
	writer.Go(c.write)
	defer writer.Wait()
	defer c.out.close() // a peer that has only stopped sending still gets its replies
	return c.read()
}

func (c *connection) write() {
	patience := stalledAfter * c.agent.config.ProbeInterval
	err := c.out.drain(func(chunk []byte) error {
		if c.peer != "" {
			_ = c.stream.SetWriteDeadline(time.Now().Add(patience)) // if the stream is closed, the write says so
		}
		return c.conn.SendEncoded(chunk)
	})
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.end(fmt.Errorf("the peer has stopped reading for %v", patience))
	}
	// After any other error the reader still handles what the peer sent before it left.
	c.out.discard()
}

func (c *connection) read() error {
	var stopObserving func()
	defer func() {
		if stopObserving != nil {
			stopObserving()
		}
	}()
	for {
		frame, err := c.nextFrame()
		if errors.Is(err, openflow.ErrFraming) {
			c.applyPending()
			c.refuse(frame, openflow.ErrBadLength)
		}
		if err != nil {
			return err
		}
		c.received.Add(1)
		if stopObserving == nil {
			// Not sooner: until a controller has asked what switch this is, it cannot use an event.
			stopObserving = c.observe()
		}
		c.handle(frame)
		if len(c.pending) >= maxBatch || !c.conn.Ready() {
			c.applyPending()
		}
	}
}

// nextFrame waits for a message, and probes a TCP peer that is silent.
func (c *connection) nextFrame() (openflow.Frame, error) {
	if c.peer == "" || c.conn.Ready() {
		return c.conn.ReadFrame()
	}
	interval := c.agent.config.ProbeInterval
	for silent := 1; ; silent++ {
		_ = c.stream.SetReadDeadline(time.Now().Add(interval)) // if the stream is closed, the read says so
		frame, err := c.conn.ReadFrame()
		switch {
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return frame, err
		case c.out.backlog() > 0:
			silent = 0 // it cannot answer a probe that it has yet to reach, and the writer has its own limit
		case silent == 1:
			c.notify(&openflow.EchoRequest{})
		case silent == silentAfter:
			return nil, fmt.Errorf("the peer has not answered an echo request for %v", (silentAfter-1)*interval)
		}
	}
}

// reply queues the answer to a request. It waits while the peer is behind.
func (c *connection) reply(request openflow.Frame, m openflow.Message) error {
	var err error
	if c.scratch, err = openflow.Append(c.scratch[:0], c.version, request.XID(), m); err != nil {
		return err
	}
	return c.out.addWhenRoom(c.scratch)
}
