package ofagent

import (
	"errors"
	"io"
	"math"
	"net"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

func (p *peer) setRole(role of.Role, generation uint64) of.RoleReply {
	p.t.Helper()
	return *ask[*of.RoleReply](p, &of.RoleRequest{Role: role, Generation: generation})
}

func TestRoles(t *testing.T) {
	r := newRig(t, Config{})
	first, second, equal := r.dial(of.V13), r.dial(of.V13), r.dial(of.V13)
	if got := first.setRole(of.RoleNoChange, 5); got != (of.RoleReply{Role: of.RoleEqual, Generation: math.MaxUint64}) {
		t.Errorf("at first: %+v", got)
	}
	first.setRole(of.RoleMaster, math.MaxUint64-1)
	second.setRole(of.RoleMaster, 1) // later, since generations wrap
	if got := first.setRole(of.RoleNoChange, 0); got != (of.RoleReply{Role: of.RoleSlave, Generation: 1}) {
		t.Errorf("the old master: %+v", got)
	}
	first.refused(&of.RoleRequest{Role: of.RoleMaster, Generation: 0}, of.ErrRoleStale)
	for _, m := range []of.Message{
		hostRule(1), &of.GroupMod{}, &of.MeterMod{}, &of.PortMod{}, &of.TableMod{}, &of.PacketOut{}, &of.SetConfig{Flags: of.FragmentsDrop},
		&of.BundleControl{}, &of.BundleAdd{Message: hostRule(1)}, &of.TableFeaturesRequest{Tables: []of.TableFeatures{{}}},
	} {
		first.refused(m, of.ErrIsSlave)
	}
	equal.do(hostRule(1))
	second.do(missRule)
	if n := first.count(0); n != 2 {
		t.Errorf("the slave sees %d rules", n)
	}

	r.inject(1, udpFrame(1, 60))
	as[*of.PacketIn](t, second.next())
	as[*of.PacketIn](t, equal.next())
	r.ports[2].SetLink(false)
	as[*of.PortStatus](t, first.next())
	first.do() // a PACKET_IN is counted after it is sent
	if infos := r.agent.Connections(); len(infos) != 3 || infos[0].Role != "slave" || infos[1].PacketIns != 1 || infos[0].Refused != 11 {
		t.Errorf("got %+v", infos)
	}
}

func TestAsyncConfiguration(t *testing.T) {
	r := newRig(t, Config{})
	p, plain := r.dial(of.V13), r.dial(of.V13)
	want := of.SetAsync{Master: of.AsyncMask{PacketIn: 3, PortStatus: 7, FlowRemoved: 15}, Slave: of.AsyncMask{PortStatus: 7}}
	if got := ask[*of.GetAsyncReply](p, &of.GetAsyncRequest{}); of.SetAsync(*got) != want {
		t.Errorf("the default is %+v", got)
	}
	want = of.SetAsync{Master: of.AsyncMask{PacketIn: 1 << of.ReasonInvalidTTL}}
	p.do(&want, missRule, with(hostRule(1), func(m *of.FlowMod) { m.Flags = of.FlowSendRemoved }))
	if got := ask[*of.GetAsyncReply](p, &of.GetAsyncRequest{}); of.SetAsync(*got) != want {
		t.Errorf("got %+v", got)
	}
	r.inject(1, udpFrame(1, 60))
	as[*of.PacketIn](t, plain.next())
	r.ports[2].SetLink(false)
	as[*of.PortStatus](t, plain.next())
	p.do(deleteAll(), add(1, toClients, of.Action{Type: of.ActionSetIPTTL, Arg: 1}, of.Action{Type: of.ActionDecIPTTL}))
	as[*of.FlowRemoved](t, plain.next())

	r.inject(1, udpFrame(1, 60))
	if got := as[*of.PacketIn](t, p.next()); got.Reason != of.ReasonInvalidTTL {
		t.Errorf("got %+v", got)
	}
	plain.do()
}

func TestKeepAlive(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{ProbeInterval: 1500 * time.Millisecond}) // which leaves 3 s for each answer
	local := r.dial(of.V13)
	p := r.dialTarget(r.listen("tcp"), of.V13)
	for range silentAfter + 1 {
		as[*of.EchoRequest](t, p.next())
		p.send(&of.EchoReply{})
	}
	if err := p.untilClosed(); !errors.Is(err, io.EOF) {
		t.Errorf("a silent peer got %v", err)
	}
	local.do() // it got no probe, and is still connected
}

func TestPeersThatNeverGreetOrNeverReadAreDropped(t *testing.T) {
	t.Parallel()
	r := newRig(t, Config{ProbeInterval: 700 * time.Millisecond})
	target := r.listen("tcp")
	mute, err := of.Dial(t.Context(), target, nil)
	testenv.Check(t, err)
	defer mute.Close()

	deaf := r.dialTarget(target, of.V13)
	for began := time.Now(); err == nil && time.Since(began) < patience; {
		err = deaf.conn.Send(1, &of.TableFeaturesRequest{})
		time.Sleep(time.Millisecond)
	}
	if !isHangUp(err) {
		t.Errorf("a peer that never reads got %v", err)
	}
	testenv.Check(t, mute.SetDeadline(time.Now().Add(patience)))
	if hello, err := io.ReadAll(mute); err != nil || string(hello) != "\x04\x00\x00\x10\x00\x00\x00\x00\x00\x01\x00\x08\x00\x00\x00\x12" {
		t.Errorf("a peer that never greets got %x, %v", hello, err)
	}
}

func acceptPeer(t *testing.T, listener net.Listener, version of.Version) *peer {
	t.Helper()
	stream, err := listener.Accept()
	testenv.Check(t, err)
	return newPeer(t, stream, version)
}

func TestReconnection(t *testing.T) {
	r := newRig(t, Config{})
	target := r.socket + "2"
	testenv.Check(t, r.agent.Connect(target))
	if r.agent.Connect(target) == nil || r.agent.Connect("ptcp:1") == nil || r.agent.Connect("ssl:127.0.0.1") == nil {
		t.Error("a bad target was accepted")
	}
	testenv.Eventually(t, "the reason why the controller is out of reach", func() bool {
		info := r.agent.Connections()[0]
		return !info.Connected && strings.Contains(info.LastError, "no such file")
	})

	listener, err := of.Listen("p"+target, nil)
	testenv.Check(t, err)
	defer listener.Close()
	first := acceptPeer(t, listener, of.V13)
	first.do(add(1, nil, of.Output(2)))
	first.setRole(of.RoleSlave, 1)
	testenv.Check(t, first.stream.Close())

	r.inject(1, udpFrame(1, 60))
	r.forwarded(2)
	second := acceptPeer(t, listener, of.V10)
	second.do(hostRule(1))
	if infos := r.agent.Connections(); second.count(0) != 2 || len(infos) != 1 || infos[0].Version != of.V10 {
		t.Errorf("got %+v", infos)
	}
	testenv.Check(t, r.agent.Close())
	if _ = second.untilClosed(); !errors.Is(r.agent.Listen("ptcp:0"), net.ErrClosed) {
		t.Error("a closed agent listens")
	}
}

func TestOnlyTheConfiguredVersionsAreOffered(t *testing.T) {
	r := newRig(t, Config{Protocols: []of.Version{of.V10}})
	stream, err := of.Dial(t.Context(), r.socket, nil)
	testenv.Check(t, err)
	defer stream.Close()
	if conn, err := of.Handshake(stream); err != nil || conn.Version() != of.V10 {
		t.Errorf("got %+v, %v", conn, err)
	}
}

func TestBackoffDoublesUpToItsLimit(t *testing.T) {
	var b backoff
	for _, ms := range []int{100, 200, 400, 800, 1600, 3200, 6400, 8000, 8000} {
		if got, most := b.next(), time.Duration(ms)*time.Millisecond; got > most || got < most*3/4 {
			t.Errorf("got %v, want up to a quarter below %v", got, most)
		}
	}
}

func TestConnectionLimit(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	r := newRig(t, Config{ProbeInterval: time.Hour})
	target := r.listen("tcp")
	if !strings.HasPrefix(target, "tcp:127.0.0.1:") {
		t.Fatalf("the agent listens on %s", target)
	}
	var last *peer
	for range maxConnections {
		last = r.dialTarget(target, of.V13)
	}
	admitted := func() bool {
		stream, err := of.Dial(t.Context(), target, nil)
		testenv.Check(t, err)
		defer stream.Close()
		_, err = of.Handshake(stream)
		return err == nil
	}
	if admitted() {
		t.Error("one more was admitted")
	}
	r.dial(of.V13).do()
	last.do()
	testenv.Check(t, last.stream.Close())
	testenv.Eventually(t, "a free place", admitted)
}

func TestDefaultDatapathID(t *testing.T) {
	first := DefaultDatapathID("pep0")
	if first>>40&3 != 2 || first>>48 != 0 || first == DefaultDatapathID("pep1") || first != New(nil, Config{Name: "pep0"}).DatapathID() {
		t.Errorf("got %#x", first)
	}
}
