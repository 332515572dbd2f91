// Package session is the controller's end of one switch's connection. Unlike openflow.Client it never waits:
// messages leave in the order of the calls, replies arrive as callbacks, and everything is counted.
//
// One lock, which the caller supplies, guards all sessions. It is held during each callback, and must be held
// for each call but Serve. No callback runs once a session has been closed.
package session

import (
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"pepswitch/internal/directconn"
	"pepswitch/openflow"
)

const (
	// setUpTime is what a connection gets to become a switch.
	setUpTime = 30 * time.Second
	// maxBacklog is how many bytes may wait for a switch to read them.
	maxBacklog = 64 << 20
	// maxRequests is how many requests may wait for their replies.
	maxRequests = 1 << 16
	// Silence is counted in calls of Tick, not on the clock, so that a pause of the controller condemns nobody.
	echoAfterTicks   = 20
	giveUpAfterTicks = 60
)

// Handler receives what a session was not asked for.
type Handler interface {
	// Attached comes first. An error ends the session.
	Attached(*Session, Inventory) error
	// Received gets each PacketIn, FlowRemoved and PortStatus, and the Errors that Send causes.
	Received(*Session, openflow.Message)
}

// Session is a connection to a switch.
type Session struct {
	DPID uint64
	// Bundles says that Update is atomic.
	Bundles bool
	// Pins says that the switch is a pepswitch, and so has a DFT.
	Pins bool
	// Answers says that it has openflow.Answer too.
	Answers bool

	lock     sync.Locker
	stream   net.Conn
	counts   *Counts
	handler  Handler
	attached bool
	found    Inventory
	err      error

	backlog     []byte
	wake        chan struct{}
	lastXID     uint32
	requests    map[uint32]func(openflow.Message) (finished bool)
	unconfirmed int
	silentTicks int
}

// Serve runs a session until it ends, and says why it did. It returns the session if that had been attached.
func Serve(stream net.Conn, lock sync.Locker, counts *Counts, handler Handler) (*Session, error) {
	defer stream.Close()
	_ = stream.SetDeadline(time.Now().Add(setUpTime))
	conn, err := openflow.Handshake(directconn.Wrap(stream), openflow.V13)
	if err != nil {
		return nil, err
	}
	s := &Session{
		lock: lock, stream: stream, counts: counts, handler: handler,
		wake: make(chan struct{}, 1), requests: map[uint32]func(openflow.Message) bool{},
	}
	var writer sync.WaitGroup
	writer.Go(func() { s.write(conn) })
	defer writer.Wait()

	lock.Lock()
	counts.sent[typeHello]++
	counts.received[typeHello]++
	s.takeInventory()
	lock.Unlock()
	for s.receive(conn) {
	}
	if !s.attached {
		return nil, s.err
	}
	return s, s.err
}

func (s *Session) receive(conn *openflow.Conn) (open bool) {
	frame, err := conn.ReadFrame()
	var m openflow.Message
	if err == nil {
		m, err = frame.Decode()
	}
	s.lock.Lock()
	defer s.lock.Unlock()
	switch {
	case s.err != nil:
	case err == nil || errors.Is(err, openflow.ErrBadType):
		s.silentTicks = 0
		s.counts.received[typeOf(frame, m)]++
		s.dispatch(frame.XID(), m)
	default:
		s.Close(err)
	}
	return s.err == nil
}

func (s *Session) dispatch(xid uint32, m openflow.Message) {
	switch m := m.(type) {
	case nil, *openflow.EchoReply:
	case *openflow.EchoRequest:
		s.send(xid, (*openflow.EchoReply)(m))
	case *openflow.PacketIn, *openflow.FlowRemoved, *openflow.PortStatus:
		if s.attached {
			s.handler.Received(s, m)
		} else if status, ok := m.(*openflow.PortStatus); ok {
			s.notePort(status.Port, status.Reason != openflow.PortDeleted)
		}
	default:
		if reply := s.requests[xid]; reply == nil && s.attached {
			s.handler.Received(s, m)
		} else if reply != nil && reply(m) {
			delete(s.requests, xid)
		}
	}
}

// write sends the backlog. Whatever gathers during one write leaves in the next.
func (s *Session) write(conn *openflow.Conn) {
	var batch []byte
	for range s.wake {
		s.lock.Lock()
		batch, s.backlog = s.backlog, batch[:0]
		s.lock.Unlock()
		if err := conn.SendEncoded(batch); err != nil {
			s.lock.Lock()
			s.Close(err)
			s.lock.Unlock()
		}
	}
}

// Close ends the session. Serve returns the first reason given.
func (s *Session) Close(reason error) {
	if s.err == nil {
		s.err = reason
		close(s.wake)
		// Closing waits for the reader and the writer to leave the stream, which a deadline makes them do by themselves.
		_ = s.stream.SetDeadline(time.Unix(1, 0))
	}
}

func (s *Session) send(xid uint32, m openflow.Message) {
	if s.err != nil {
		return
	}
	start := len(s.backlog)
	var err error
	if s.backlog, err = openflow.Append(s.backlog, openflow.V13, xid, m); err != nil {
		s.Close(err)
		return
	}
	s.counts.sent[typeOf(s.backlog[start:], m)]++
	if len(s.backlog) > maxBacklog {
		s.Close(fmt.Errorf("the switch has left %d MB unread", maxBacklog>>20))
	} else if start == 0 {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// Send sends a message that has no reply.
func (s *Session) Send(m openflow.Message) { s.send(0, m) }

// Tick watches for silence. Call it ten times a second.
func (s *Session) Tick() {
	switch s.silentTicks++; s.silentTicks {
	case echoAfterTicks:
		s.Send(&openflow.EchoRequest{})
	case giveUpAfterTicks:
		s.Close(errors.New("the switch does not answer"))
	}
}
