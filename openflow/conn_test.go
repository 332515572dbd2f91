package openflow

import (
	"context"
	"errors"
	"io"
	"net"
	"testing"
)

// socketPair returns the two ends of a TCP connection over loopback.
func socketPair(t *testing.T) (near, far net.Conn) {
	t.Helper()
	listener, err := Listen("ptcp:0", nil)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if near, err = Dial(t.Context(), "tcp:"+listener.Addr().String(), nil); err == nil {
		far, err = listener.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

func write(t *testing.T, stream net.Conn, data []byte) {
	t.Helper()
	if _, err := stream.Write(data); err != nil {
		t.Error(err)
	}
}

func TestVersionNegotiation(t *testing.T) {
	for name, test := range map[string]struct {
		ours  []Version
		hello string
		want  Version // 0 for none
	}{
		"1.0":                    {nil, "01000000 00000001", V10},
		"1.3 without a bitmap":   {nil, "04000000 00000001", V13},
		"1.5 without a bitmap":   {nil, "06000000 00000001", V13},
		"1.5 and 1.0":            {nil, "06000000 00000001 0001 0008 00000042", V10},
		"after another element":  {nil, "06000000 00000001 0009 0005 ff000000 0001 0008 00000042", V10},
		"body that is no list":   {nil, "04000000 00000001 ffffff", V13},
		"we speak only 1.0":      {[]Version{V10}, "04000000 00000001 0001 0008 00000012", V10},
		"1.2":                    {nil, "03000000 00000001", 0},
		"only 1.4":               {nil, "05000000 00000001 0001 0008 00000020", 0},
		"we speak only 1.3":      {[]Version{V13}, "01000000 00000001", 0},
		"version 0":              {nil, "00000000 00000001", 0},
		"something before HELLO": {nil, "04050000 00000001", 0},
	} {
		t.Run(name, func(t *testing.T) {
			near, far := socketPair(t)
			write(t, far, fromHex(t, test.hello))
			conn, err := Handshake(near, test.ours...)
			if test.want != 0 {
				if err != nil || conn.Version() != test.want {
					t.Fatalf("got %+v, %v", conn, err)
				}
				return
			}
			if !errors.Is(err, ErrIncompatible) {
				t.Fatalf("got %v", err)
			}
			_ = near.Close()
			sent, _ := io.ReadAll(far)
			if m, err := Frame(sent[16:]).Decode(); err != nil || m.(*Error).Code != ErrIncompatible || len(m.(*Error).Data) == 0 {
				t.Errorf("after our HELLO the peer got %+v, %v", m, err)
			}
		})
	}
}

func TestFraming(t *testing.T) {
	near, far := socketPair(t)
	largest := mustEncode(t, V13, &EchoRequest{Data: make([]byte, MaxMessageLen-headerLen)})
	go func() {
		for _, b := range append(mustEncode(t, V13, &Hello{}), mustEncode(t, V13, &BarrierRequest{})...) {
			write(t, far, []byte{b})
		}
		write(t, far, append(largest, 4, 2, 0, 7, 0, 0, 0, 9))
	}()
	conn, err := Handshake(near)
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []int{headerLen, MaxMessageLen} {
		if frame, err := conn.ReadFrame(); err != nil || len(frame) != want {
			t.Fatalf("got %d bytes, %v; want %d", len(frame), err, want)
		}
	}
	if frame, err := conn.ReadFrame(); !errors.Is(err, ErrFraming) || frame.XID() != 9 {
		t.Fatalf("got %x, %v", frame, err)
	}
}

// scriptedSwitch returns a client whose peer answers each message with the result of script.
func scriptedSwitch(t *testing.T, config ClientConfig, script func(Message) []Message) *Client {
	t.Helper()
	near, far := socketPair(t)
	go func() {
		defer far.Close()
		conn, err := Handshake(far)
		for err == nil {
			var frame Frame
			if frame, err = conn.ReadFrame(); err != nil {
				return
			}
			m, _ := frame.Decode()
			replies := []Message{&FeaturesReply{DatapathID: 42}}
			if _, ok := m.(*FeaturesRequest); !ok {
				replies = script(m)
			}
			for _, reply := range replies {
				err = errors.Join(err, conn.Send(frame.XID(), reply))
			}
		}
	}()
	client, err := NewClient(t.Context(), near, config)
	if err != nil || client.Features().DatapathID != 42 {
		t.Fatal(err)
	}
	return client
}

func TestClientPairsRepliesWithRequests(t *testing.T) {
	events, echoed := make(chan Message, 1), make(chan []byte, 1)
	client := scriptedSwitch(t, ClientConfig{OnMessage: func(m Message) { events <- m }}, func(m Message) []Message {
		switch m := m.(type) {
		case *PortDescRequest:
			return []Message{
				&PortDescReply{Part{More: true}, []Port{{Number: 1}}},
				&PortStatus{}, &EchoRequest{Data: []byte("alive?")},
				&PortDescReply{Ports: []Port{{Number: 2}}},
			}
		case *EchoReply:
			echoed <- m.Data
		case *TableMod:
			return []Message{&Error{Code: ErrTableModTable}}
		case *BarrierRequest, *DescRequest:
			return []Message{&BarrierReply{}}
		case *RoleRequest:
			return []Message{nil} // which cannot be sent, so the switch hangs up
		}
		return nil
	})
	ctx := t.Context()
	if ports, err := client.Ports(ctx); err != nil || len(ports) != 2 {
		t.Errorf("got %v, %v", ports, err)
	}
	if _, ok := (<-events).(*PortStatus); !ok || string(<-echoed) != "alive?" {
		t.Error("the event or the echo went astray")
	}
	err := client.Do(ctx, &SetConfig{}, &TableMod{})
	if !errors.Is(err, ErrTableModTable) || err.Error() != "the switch refused message 2 of 2: TABLE_MOD_FAILED/BAD_TABLE" {
		t.Errorf("got %v", err)
	}
	if err := client.Do(ctx, &TableMod{}, &BundleAdd{}); err == nil || errors.Is(err, ErrTableModTable) || client.Do(ctx) != nil || len(events) > 0 {
		t.Errorf("a batch that cannot be encoded was sent in part: %v", err)
	}
	if _, err := Ask[*DescReply](ctx, client, &DescRequest{}); err == nil {
		t.Error("a reply of the wrong type was accepted")
	}

	brief, cancel := context.WithCancel(ctx)
	go cancel()
	if _, err := Ask[*GetConfigReply](brief, client, &GetConfigRequest{}); !errors.Is(err, context.Canceled) {
		t.Errorf("an unanswered request gave %v", err)
	}
	_, err = Ask[*RoleReply](ctx, client, &RoleRequest{})
	if <-client.Done(); err == nil || client.Err() == nil {
		t.Errorf("a switch that hung up gave %v and %v", err, client.Err())
	}
}
