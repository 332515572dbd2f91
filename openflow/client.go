package openflow

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

// ClientConfig holds the options of [NewClient]. The zero value works.
type ClientConfig struct {
	// Version is the one version to offer. The default is 1.3.
	Version Version
	// OnMessage gets each message that answers no call: PacketIn, FlowRemoved,
	// PortStatus, and the Errors of Send. It runs on the goroutine that reads, so it
	// must not wait for a reply, and it may be called before NewClient returns.
	OnMessage func(Message)
}

// A Client is a controller's end of a connection to one switch. It answers echo
// requests and pairs replies with requests. It is safe for concurrent use.
//
// A call whose context ends while a write is blocked closes the connection,
// because half of a message may have been sent.
type Client struct {
	conn      *Conn
	onMessage func(Message)
	features  FeaturesReply
	echoes    chan echo
	done      chan struct{}
	err       error // set before done is closed

	mu      sync.Mutex
	lastXID uint32
	calls   map[*call]struct{}
}

type echo struct {
	xid   uint32
	reply EchoReply
}

// A call waits for the replies to a run of xids.
type call struct {
	first, count uint32
	receive      func(index int, m Message) (last bool) // runs on the reading goroutine
	answered     chan struct{}

	mu        sync.Mutex // held during receive, so that none runs after the caller has left
	abandoned bool
}

// NewClient shakes hands with the switch on stream and reads its features.
// It owns stream, and closes it if it fails. ctx bounds only this set-up.
func NewClient(ctx context.Context, stream net.Conn, config ClientConfig) (*Client, error) {
	if config.Version == 0 {
		config.Version = V13
	}
	stop := context.AfterFunc(ctx, func() { _ = stream.Close() })
	conn, err := Handshake(stream, config.Version)
	if !stop() {
		err = fmt.Errorf("waiting for HELLO: %w", context.Cause(ctx))
	}
	if err != nil {
		_ = stream.Close()
		return nil, err
	}
	c := &Client{
		conn: conn, onMessage: config.OnMessage,
		echoes: make(chan echo, 16), done: make(chan struct{}), calls: map[*call]struct{}{},
	}
	go c.read()
	go c.answerEchoes()
	features, err := Ask[*FeaturesReply](ctx, c, &FeaturesRequest{})
	if err != nil {
		_ = c.Close()
		return nil, fmt.Errorf("reading the switch's features: %w", err)
	}
	c.features = *features
	return c, nil
}

// Features returns what the switch said of itself when the connection began.
func (c *Client) Features() FeaturesReply { return c.features }

// Done is closed when the connection has ended.
func (c *Client) Done() <-chan struct{} { return c.done }

// Err returns why the connection ended, or nil while it lasts.
func (c *Client) Err() error {
	select {
	case <-c.done:
		return c.err
	default:
		return nil
	}
}

// Close ends the connection.
func (c *Client) Close() error { return c.conn.Close() }

func (c *Client) read() {
	defer close(c.done)
	defer c.conn.Close()
	for {
		frame, err := c.conn.ReadFrame()
		if err != nil {
			c.err = fmt.Errorf("connection to the switch ended: %w", err)
			return
		}
		m, err := frame.Decode()
		if errors.Is(err, ErrBadType) {
			continue
		} else if err != nil {
			c.err = fmt.Errorf("cannot decode a message of type %d from the switch: %w", frame[1], err)
			return
		}
		c.dispatch(frame.XID(), m)
	}
}

func (c *Client) dispatch(xid uint32, m Message) {
	switch m := m.(type) {
	case *EchoRequest:
		select {
		case c.echoes <- echo{xid, EchoReply(*m)}:
		default: // the switch is not reading, so it would not see one more
		}
		return
	case *PacketIn, *FlowRemoved, *PortStatus:
	default:
		if waiting := c.callFor(xid); waiting != nil {
			waiting.deliver(xid, m)
			return
		}
	}
	if c.onMessage != nil {
		c.onMessage(m)
	}
}

// answerEchoes writes on behalf of the reader, which must never wait for the switch to read.
func (c *Client) answerEchoes() {
	for {
		select {
		case e := <-c.echoes:
			if c.conn.Send(e.xid, &e.reply) != nil {
				return
			}
		case <-c.done:
			return
		}
	}
}

func (c *Client) callFor(xid uint32) *call {
	c.mu.Lock()
	defer c.mu.Unlock()
	for waiting := range c.calls {
		if xid-waiting.first < waiting.count {
			return waiting
		}
	}
	return nil
}

func (w *call) deliver(xid uint32, m Message) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.abandoned && w.receive(int(xid-w.first), m) {
		select {
		case w.answered <- struct{}{}:
		default:
		}
	}
}

// begin reserves count xids, whose replies go to receive until forget.
func (c *Client) begin(count int, receive func(int, Message) bool) *call {
	w := &call{count: uint32(count), receive: receive, answered: make(chan struct{}, 1)}
	c.mu.Lock()
	defer c.mu.Unlock()
	w.first = c.lastXID + 1
	c.lastXID += w.count
	if receive != nil {
		c.calls[w] = struct{}{}
	}
	return w
}

// exchange sends messages under the xids of w from index on, and waits until receive reports the last reply.
func (c *Client) exchange(ctx context.Context, w *call, index int, messages ...Message) error {
	if err := c.write(ctx, w.first+uint32(index), messages); err != nil {
		return err
	}
	select {
	case <-w.answered:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-c.done:
		if len(w.answered) > 0 {
			return nil
		}
		return c.err
	}
}

func (c *Client) forget(w *call) {
	c.mu.Lock()
	delete(c.calls, w)
	c.mu.Unlock()
	w.mu.Lock()
	w.abandoned = true
	w.mu.Unlock()
}

// write sends all of messages or, if one cannot be encoded, none.
func (c *Client) write(ctx context.Context, xid uint32, messages []Message) error {
	var encoded []byte
	for i, m := range messages {
		var err error
		if encoded, err = Append(encoded, c.conn.version, xid+uint32(i), m); err != nil {
			return err
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	written := make(chan struct{})
	defer close(written)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-written:
		case <-time.After(blockedAfter):
			_ = c.conn.Close()
		}
	})()
	c.conn.writing.Lock()
	defer c.conn.writing.Unlock()
	_, err := c.conn.stream.Write(encoded)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// blockedAfter is how long a write may outlast its context before it counts as blocked.
const blockedAfter = 100 * time.Millisecond
