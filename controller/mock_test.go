package controller

import (
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

func startTwoPEs(t *testing.T) *Controller {
	pe := func(name string, dpid uint64, gateway string) Switch {
		return Switch{Name: name, DPID: dpid, Clients: []ClientPort{{Port: 1, Gateways: []netip.Prefix{netip.MustParsePrefix(gateway)}}}}
	}
	c, err := Start(Config{
		Listen: "tcp:127.0.0.1:0", View: ViewOff, Logger: slog.New(slog.DiscardHandler), PollInterval: minPollInterval,
		Switches: []Switch{pe("west", 1, "198.18.1.1/24"), pe("east", 2, "198.18.2.1/24")},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func await(t *testing.T, c *Controller, what string, done func(State) bool) {
	t.Helper()
	testenv.Eventually(t, what, func() bool { return done(c.State()) })
}

// mock is a switch that has no bundles and forwards nothing, but whose ports carry PACKET_OUTs.
type mock struct {
	dpid  uint64
	ports uint32
	// intercept may answer a message in the mock's place.
	intercept func(xid uint32, m openflow.Message) (handled bool)

	conn *openflow.Conn
	done chan struct{}

	mu             sync.Mutex
	peers          map[uint32]mockPort
	mods           []*openflow.FlowMod
	sent, received uint64
}

type mockPort struct {
	sw   *mock
	port uint32
}

func join(a, b mockPort) {
	for _, ends := range [][2]mockPort{{a, b}, {b, a}} {
		from := ends[0]
		from.sw.mu.Lock()
		from.sw.peers[from.port] = ends[1]
		from.sw.mu.Unlock()
	}
}

func (s *mock) connect(t *testing.T, c *Controller) *mock {
	stream, err := net.Dial("tcp", c.ListenAddr().String())
	if err == nil {
		s.conn, err = openflow.Handshake(stream, openflow.V13)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.done, s.peers, s.sent, s.received = make(chan struct{}), map[uint32]mockPort{}, 1, 1
	t.Cleanup(func() { _ = stream.Close() })
	go func() {
		defer close(s.done)
		for frame, err := s.conn.ReadFrame(); err == nil; frame, err = s.conn.ReadFrame() {
			s.mu.Lock()
			s.received++
			s.mu.Unlock()
			if m, _ := frame.Decode(); s.intercept == nil || !s.intercept(frame.XID(), m) {
				s.answer(frame.XID(), m)
			}
		}
	}()
	return s
}

func (s *mock) send(xid uint32, m openflow.Message) {
	s.mu.Lock()
	s.sent++
	s.mu.Unlock()
	_ = s.conn.Send(xid, m)
}

func (s *mock) answer(xid uint32, m openflow.Message) {
	switch m := m.(type) {
	case *openflow.FeaturesRequest:
		s.send(xid, &openflow.FeaturesReply{DatapathID: s.dpid})
	case *openflow.PortDescRequest:
		for port := range s.ports {
			s.send(xid, &openflow.PortDescReply{Part: openflow.Part{More: port+1 < s.ports}, Ports: []openflow.Port{{Number: port + 1}}})
		}
	case *openflow.FlowStatsRequest:
		s.send(xid, &openflow.FlowStatsReply{})
	case *openflow.PortStatsRequest:
		s.send(xid, &openflow.PortStatsReply{})
	case *openflow.AggregateStatsRequest:
		s.send(xid, &openflow.AggregateStatsReply{})
	case *openflow.BarrierRequest:
		s.send(xid, &openflow.BarrierReply{})
	case *openflow.EchoRequest:
		s.send(xid, &openflow.EchoReply{})
	case *openflow.FlowMod:
		s.mu.Lock()
		s.mods = append(s.mods, m)
		s.mu.Unlock()
	case *openflow.PacketOut:
		s.mu.Lock()
		to, wired := s.peers[m.Actions[0].Arg]
		s.mu.Unlock()
		if wired {
			to.sw.send(0, &openflow.PacketIn{Match: openflow.Match{openflow.InPort.Is(uint64(to.port))}, Data: m.Data})
		}
	default:
		s.send(xid, &openflow.Error{Code: openflow.ErrBadType})
	}
}

// has says that the mock has been sent a rule that applies an action.
func (s *mock) has(action openflow.ActionType) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.mods, func(mod *openflow.FlowMod) bool { return applies(mod, action) })
}

func applies(mod *openflow.FlowMod, action openflow.ActionType) bool {
	return len(mod.Instructions) > 0 && slices.ContainsFunc(mod.Instructions[0].Actions, func(a openflow.Action) bool { return a.Type == action })
}

func (s *mock) awaitEnd(t *testing.T, why string) {
	t.Helper()
	testenv.Eventually(t, "the controller to hang up on "+why, func() bool {
		select {
		case <-s.done:
			return true
		default:
			return false
		}
	})
}
