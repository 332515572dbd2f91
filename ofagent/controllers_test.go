package ofagent

import (
	"bytes"
	"io"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

// These tests play what each well-known controller sends, and check what it relies on.

// play sends one message at a time. A request must get its reply, whole in one part, and anything else no answer.
func (p *peer) play(messages ...of.Message) {
	p.t.Helper()
	for _, m := range messages {
		name, isRequest := strings.CutSuffix(reflect.TypeOf(m).String(), "Request")
		if name == "*openflow.Barrier" {
			p.do()
		} else if !isRequest {
			p.do(m)
		} else if got := ask[of.Message](p, m); reflect.TypeOf(got).String() != name+"Reply" {
			p.t.Fatalf("%T brought %+v", m, got)
		}
	}
}

// dialled returns the controller's end of a connection that the switch has made, and checks the features.
func dialled(t *testing.T, version of.Version) (*rig, *peer) {
	r := newRig(t, Config{})
	listener, err := of.Listen("p"+r.socket+"2", nil)
	testenv.Check(t, err)
	defer listener.Close()
	testenv.Check(t, r.agent.Connect(r.socket+"2"))
	p := acceptPeer(t, listener, version)
	features := ask[*of.FeaturesReply](p, &of.FeaturesRequest{})
	if features.DatapathID != 0xabc || features.Buffers != 0 || features.Tables != 32 || (len(features.Ports) == 3) != (version == of.V10) {
		t.Fatalf("got %+v", features)
	}
	return r, p
}

// pollsOf returns a request for every kind of statistics in a version.
func pollsOf(version of.Version) []of.Message {
	polls := []of.Message{
		of.NewFlowStatsRequest(of.TableAll), of.NewAggregateStatsRequest(of.TableAll), &of.TableStatsRequest{},
		&of.PortStatsRequest{Port: of.PortAny}, &of.QueueStatsRequest{Port: of.PortAny, Queue: of.QueueAll}, &of.QueueConfigRequest{Port: 1},
	}
	if version == of.V10 {
		return append(polls, &of.QueueStatsRequest{Port: of.PortAll, Queue: of.QueueAll})
	}
	return append(polls, &of.GroupStatsRequest{Group: of.GroupAll}, &of.GroupDescRequest{},
		&of.MeterStatsRequest{Meter: of.MeterAll}, &of.MeterConfigRequest{Meter: of.MeterAll})
}

func TestONOS(t *testing.T) {
	r, p := dialled(t, of.V13)
	p.play(&of.PortDescRequest{}, &of.BarrierRequest{}, &of.GetConfigRequest{}, &of.SetConfig{MissSendLen: of.WholePacket},
		&of.MeterFeaturesRequest{}, &of.DescRequest{}, &of.RoleRequest{Role: of.RoleMaster}, &of.PortDescRequest{})
	if got := ask[*of.GetConfigReply](p, &of.GetConfigRequest{}); got.MissSendLen != of.WholePacket {
		t.Errorf("got %+v", got)
	}
	installed := map[uint64]*of.FlowMod{1: add(10, toClients, of.InsertFlow{}.Action(), of.Output(2))}
	for _, ethType := range []uint64{0x88cc, 0x8942, 0x806} {
		punt := add(40000, of.Match{of.EthType.Is(ethType)}, of.Output(of.PortController))
		punt.Instructions = append(punt.Instructions, of.Instruction{Type: of.InstructionClearActions})
		installed[ethType] = punt
	}
	for cookie, m := range installed {
		m.Cookie, m.Flags = cookie, of.FlowSendRemoved
		p.play(m)
	}
	r.inject(1, udpFrame(1, 60))
	r.forwarded(2)
	p.play(pollsOf(of.V13)...)

	// ONOS deletes what it did not install, and installs again what does not read back the same.
	flows := p.flows(of.TableAll)
	if len(flows) != len(installed) || p.count(of.TableDFT) != 1 {
		t.Fatalf("got %+v", flows)
	}
	for _, flow := range flows {
		if m := installed[flow.Cookie]; !cmp.Equal(m.Match, flow.Match) || !cmp.Equal(m.Instructions, flow.Instructions) {
			t.Errorf("got %+v, want %+v", flow, m)
		}
	}
}

func TestOpenDaylight(t *testing.T) {
	_, p := dialled(t, of.V13)
	testenv.Check(t, p.conn.Send(0, &of.BarrierRequest{}))
	if got := p.next(); got.xid != 0 || as[*of.BarrierReply](t, got) == nil {
		t.Errorf("got %+v", got)
	}
	next := p.setRole(of.RoleNoChange, 0).Generation + 1
	if got := p.setRole(of.RoleMaster, next); got != (of.RoleReply{Role: of.RoleMaster, Generation: next}) {
		t.Errorf("got %+v", got)
	}
	p.play(&of.DescRequest{}, &of.MeterFeaturesRequest{}, &of.GroupFeaturesRequest{}, &of.PortDescRequest{}, &of.SetConfig{MissSendLen: of.WholePacket})
	p.play(append(pollsOf(of.V13), &of.EchoRequest{})...)
}

func TestFloodlight(t *testing.T) {
	r, p := dialled(t, of.V13)
	p.play(&of.PortDescRequest{}, &of.SetConfig{MissSendLen: of.WholePacket}, &of.BarrierRequest{}, &of.GetConfigRequest{}, &of.DescRequest{})
	first := ask[*of.TableFeaturesReply](p, &of.TableFeaturesRequest{}).Tables[0]
	if !slices.ContainsFunc(first.Properties, func(property of.TableProperty) bool {
		return property.Type == of.PropertyApplyActionsMiss && slices.Contains(property.IDs, uint32(of.ActionOutput)<<16|4)
	}) {
		t.Errorf("the table-miss rule may not output: %+v", first)
	}
	p.play(&of.RoleRequest{Role: of.RoleMaster}, deleteAll())
	for typ := range of.GroupTypeFailover + 1 {
		p.play(&of.GroupMod{Command: of.CommandDelete, Group: of.Group{Type: typ, ID: of.GroupAll}})
	}
	p.play(missRule, &of.EchoRequest{})
	r.inject(1, udpFrame(1, 60))
	as[*of.PacketIn](t, p.next())
}

func TestFaucet(t *testing.T) {
	r, p := dialled(t, of.V13)
	p.play(&of.SetConfig{MissSendLen: 128}, &of.SetAsync{Master: of.AsyncMask{PacketIn: 2, PortStatus: 7}}, &of.DescRequest{}, deleteAll(),
		&of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{ID: of.MeterAll}},
		&of.GroupMod{Command: of.CommandDelete, Group: of.Group{ID: of.GroupAll}}, &of.PortDescRequest{})
	vlan := of.VLANVID.Is(of.VLANPresent | 100)
	tag := add(4096, of.Match{of.InPort.Is(1), of.VLANVID.Is(0)}, of.Action{Type: of.ActionPushVLAN, Arg: 0x8100}, of.SetField(vlan))
	tag.Instructions = append(tag.Instructions, of.Goto(1))
	p.play(tag)
	for table := uint8(1); table < 8; table++ {
		p.play(with(add(0, nil), func(m *of.FlowMod) { m.Table, m.Instructions = table, []of.Instruction{of.Goto(table + 1)} }))
	}
	p.play(of.NewFlowMod(of.FlowAdd, 8, 1, of.Match{of.EthDst.Masked(0, 1<<40), vlan},
		of.Output(3), of.Action{Type: of.ActionPopVLAN}, of.Output(1), of.Output(2)))

	frame := udpFrame(1, 60)
	r.inject(1, frame)
	if tagged, plain := r.forwarded(3), r.forwarded(2); len(tagged) != 64 || tagged[15] != 100 || !slices.Equal(plain, frame) {
		t.Errorf("got %x and %x", tagged, plain)
	}
	p.do()
	if _, ok := r.ports[1].Receive(frame); ok {
		t.Error("the frame went back out of its ingress port")
	}
}

func TestRyuWhoseHelloHasNoBitmap(t *testing.T) {
	r := newRig(t, Config{})
	for hello, want := range map[of.Version]of.Version{of.V10: of.V10, of.V13: of.V13, 6: of.V13} {
		stream, err := of.Dial(t.Context(), r.socket, nil)
		testenv.Check(t, err)
		p := newPeer(t, &helloOverride{Conn: stream, hello: []byte{byte(hello), 0, 0, 8, 0, 0, 0, 1}}, want)
		if p.play(&of.FeaturesRequest{}); want == of.V13 {
			p.play(&of.PortDescRequest{})
		}
	}
}

// helloOverride sends hello in place of its first write.
type helloOverride struct {
	net.Conn
	hello []byte
}

func (c *helloOverride) Write(data []byte) (int, error) {
	if c.hello != nil {
		data, c.hello = c.hello, nil
	}
	return c.Conn.Write(data)
}

// Floodlight 0.91 and POX's "eel" branch send their HELLO at once, and hang up when the switch's has a body.
func TestControllerThatHangsUpAtABitmap(t *testing.T) {
	for name, first := range map[string][]of.Message{
		"POX": {&of.Hello{}}, "Floodlight": {&of.Hello{}, &of.FeaturesRequest{}}, "one that says nothing": nil,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Config{})
			listener, err := of.Listen("p"+r.socket+"2", nil)
			testenv.Check(t, err)
			defer listener.Close()
			testenv.Check(t, r.agent.Connect(r.socket+"2"))
			accept := func(wantLength byte) (net.Conn, []byte) {
				stream, err := listener.Accept()
				testenv.Check(t, err)
				hello := make([]byte, wantLength)
				if _, err := io.ReadFull(stream, hello); err != nil || hello[3] != wantLength {
					t.Fatalf("the HELLO is %x, %v; want %d bytes", hello, err, wantLength)
				}
				return stream, hello
			}

			stream, _ := accept(16)
			for _, m := range first {
				encoded, _ := of.Append(nil, of.V10, 1, m)
				_, err = stream.Write(encoded)
				testenv.Check(t, err)
			}
			testenv.Check(t, stream.Close())
			stream, hello := accept(8)
			if got := r.agent.Connections()[0].LastError; !strings.Contains(got, "hung up at the switch's HELLO") {
				t.Errorf("show would say %q", got)
			}
			if (of.Version(hello[0]) == of.V10) != (first != nil) {
				t.Errorf("the second HELLO is %x", hello)
			}
			p := newPeer(t, replayed{stream, io.MultiReader(bytes.NewReader(hello), stream)}, of.V10)
			p.play(&of.FeaturesRequest{}, &of.SetConfig{MissSendLen: 128}, deleteAll(), &of.BarrierRequest{})

			// The next controller at that address may be a newer one.
			testenv.Check(t, stream.Close())
			stream, _ = accept(16)
			testenv.Check(t, stream.Close())
		})
	}
}

// replayed reads again what has been taken from its connection.
type replayed struct {
	net.Conn
	from io.Reader
}

func (r replayed) Read(data []byte) (int, error) { return r.from.Read(data) }

func TestPacketOutsOfPOXAndOFTest(t *testing.T) {
	for _, version := range []of.Version{of.V10, of.V13} {
		r, p := dialled(t, version)
		out := &of.PacketOut{BufferID: of.NoBuffer, InPort: 1, Actions: []of.Action{of.Output(2)}}
		p.play(out, with(out, func(m *of.PacketOut) { m.Actions = nil }))
		for _, inPort := range []uint32{0, of.PortLocal} {
			out.InPort, out.Data = inPort, udpFrame(int(uint16(inPort)), 60)
			if p.play(out); !slices.Equal(r.forwarded(2), out.Data) {
				t.Errorf("%v: another frame left for the ingress port %#x", version, inPort)
			}
		}
	}
}

func TestControllersOfVersion10(t *testing.T) {
	config, barrier, desc := &of.SetConfig{MissSendLen: of.WholePacket}, &of.BarrierRequest{}, &of.DescRequest{}
	for name, handshake := range map[string][]of.Message{
		"POX":          {desc, &of.SetConfig{MissSendLen: 128}, deleteAll(), barrier},
		"ONOS":         {config, barrier, &of.GetConfigRequest{}, desc},
		"OpenDaylight": {barrier, desc, config},
		"Floodlight":   {config, barrier, &of.GetConfigRequest{}, desc, deleteAll()},
	} {
		t.Run(name, func(t *testing.T) {
			r, p := dialled(t, of.V10)
			p.play(handshake...)
			// Some try Nicira's role request, and carry on after this error.
			p.refused(&of.Experimenter{Experimenter: 0x2320, Data: []byte{0, 0, 0, 10, 0, 0, 0, 1}}, of.ErrBadExperimenter)
			p.play(pollsOf(of.V10)...)
			r.inject(1, udpFrame(1, 60))
			in := as[*of.PacketIn](t, p.next())
			p.play(&of.PacketOut{BufferID: in.BufferID, InPort: 1, Actions: []of.Action{of.Output(of.PortFlood)}, Data: in.Data})
			if !slices.Equal(r.forwarded(2), r.forwarded(3)) {
				t.Error("the flooded frames differ")
			}
		})
	}
}
