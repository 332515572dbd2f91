package ofagent

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/dataplane"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

const patience = time.Minute

// A rig is a running switch with memory ports 1 to 3, and an agent that listens on a Unix socket.
type rig struct {
	t      testing.TB
	sw     *dataplane.Switch
	agent  *Agent
	ports  [4]*dataplane.MemoryPort
	socket string
}

func newRig(t testing.TB, config Config) *rig {
	t.Helper()
	sw, err := dataplane.New(dataplane.Config{MaxFlows: 200_000, DisableFastPath: true})
	testenv.Check(t, err)
	config.DatapathID, config.Name, config.Version = 0xabc, "rig", "1.2.3"
	folder, err := os.MkdirTemp("", "of") // a test's own folder can be too long for a socket
	testenv.Check(t, err)
	r := &rig{t: t, sw: sw, agent: New(sw, config), socket: "unix:" + filepath.Join(folder, "s")}
	t.Cleanup(func() {
		testenv.Check(t, errors.Join(r.agent.Close(), sw.Close(), os.Remove(folder)))
		if left := r.agent.backlog.Load(); left != 0 {
			t.Errorf("a backlog of %d bytes outlived its connections", left)
		}
	})
	for n := uint32(1); n <= 3; n++ {
		r.ports[n], err = sw.AddMemoryPort(n, fmt.Sprint("mem", n))
		testenv.Check(t, err)
	}
	testenv.Check(t, r.agent.Listen("p"+r.socket))
	return r
}

// listen makes the agent listen on a free port, and returns the target to dial. scheme is tcp or ssl.
func (r *rig) listen(scheme string) string {
	testenv.Check(r.t, r.agent.Listen("p"+scheme+":0"))
	addresses := r.agent.Addresses()
	return scheme + ":" + addresses[len(addresses)-1].String()
}

func (r *rig) inject(port int, frame []byte) {
	r.t.Helper()
	if !r.ports[port].Send(frame) {
		testenv.Eventually(r.t, "room in the port", func() bool { return r.ports[port].Send(frame) })
	}
}

// forwarded returns the next frame that leaves by a port.
func (r *rig) forwarded(port int) []byte {
	r.t.Helper()
	buf := make([]byte, 2048)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(50 * time.Microsecond) {
		if n, ok := r.ports[port].Receive(buf); ok {
			return buf[:n]
		}
	}
	r.t.Fatalf("nothing left by port %d", port)
	return nil
}

func (r *rig) dropped(reason string) uint64 {
	r.t.Helper()
	for _, counter := range r.sw.Drops() {
		if counter.Name == reason {
			return counter.Value
		}
	}
	r.t.Fatalf("no drop reason is called %s", reason)
	return 0
}

// udpFrame goes from 198.18.0.1 to 198.19.0.1.
func udpFrame(srcPort, size int) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 0, 1}, DstIP: net.IP{198, 19, 0, 1}}
	udp := &layers.UDP{SrcPort: layers.UDPPort(srcPort), DstPort: 9}
	_ = udp.SetNetworkLayerForChecksum(ip)
	ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: layers.EthernetTypeIPv4}
	buf := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ethernet, ip, udp, make(gopacket.Payload, size-42))
	return buf.Bytes()
}

func topLabel(frame []byte) uint32 { return binary.BigEndian.Uint32(frame[14:]) >> 12 }

var (
	ipv4      = of.EthType.Is(0x800)
	toClients = of.Match{ipv4, of.IPv4Dst.In(netip.MustParsePrefix("198.19.0.0/16"))}
	missRule  = add(0, nil, of.Output(of.PortController))
)

func add(priority uint16, match of.Match, actions ...of.Action) *of.FlowMod {
	return of.NewFlowMod(of.FlowAdd, 0, priority, match, actions...)
}

// with returns a changed copy of m.
func with[M any](m *M, change func(*M)) *M {
	changed := *m
	change(&changed)
	return &changed
}

func deleteAll() *of.FlowMod { return of.NewFlowMod(of.FlowDelete, of.TableAll, 0, nil) }

func hostRule(i int, actions ...of.Action) *of.FlowMod {
	return add(1, of.Match{ipv4, of.IPv4Dst.Is(0xc6120000 + uint64(i))}, actions...)
}

// pinnedFlow is the entry of table 200 for udpFrame(srcPort) on port 1.
func pinnedFlow(srcPort int, actions ...of.Action) *of.FlowMod {
	return of.NewFlowMod(of.FlowAdd, of.TableDFT, 0, of.Match{
		of.InPort.Is(1), ipv4, of.IPProto.Is(17), of.IPv4Src.Is(0xc6120001), of.IPv4Dst.Is(0xc6130001),
		of.UDPSrc.Is(uint64(srcPort)), of.UDPDst.Is(9),
	}, actions...)
}

// A peer plays a controller, one message at a time.
type peer struct {
	t      testing.TB
	stream net.Conn
	conn   *of.Conn
	xid    uint32
	// heard holds every frame received, once it is set to an empty list.
	heard []of.Frame
}

type received struct {
	xid uint32
	of.Message
}

func newPeer(t testing.TB, stream net.Conn, version of.Version) *peer {
	t.Helper()
	t.Cleanup(func() { _ = stream.Close() })
	stream = patientConn{stream}
	conn, err := of.Handshake(stream, version)
	testenv.Check(t, err)
	return &peer{t: t, stream: stream, conn: conn}
}

// A patientConn bounds each read and write, so that a long test on a slow machine does not run out of time.
type patientConn struct{ net.Conn }

func (c patientConn) Read(data []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(patience)) // if the stream is closed, the read says so
	return c.Conn.Read(data)
}

func (c patientConn) Write(data []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(patience))
	return c.Conn.Write(data)
}

func (r *rig) dialTarget(target string, version of.Version) *peer {
	r.t.Helper()
	stream, err := of.Dial(r.t.Context(), target, nil)
	testenv.Check(r.t, err)
	p := newPeer(r.t, stream, version)
	ask[*of.FeaturesReply](p, &of.FeaturesRequest{})
	return p
}

func (r *rig) dial(version of.Version) *peer { r.t.Helper(); return r.dialTarget(r.socket, version) }

func (p *peer) send(messages ...of.Message) {
	p.t.Helper()
	for _, m := range messages {
		p.xid++
		testenv.Check(p.t, p.conn.Write(p.xid, m))
	}
	testenv.Check(p.t, p.conn.Flush())
}

func (p *peer) sendBytes(data []byte) {
	p.t.Helper()
	_, err := p.stream.Write(data)
	testenv.Check(p.t, err)
}

func (p *peer) next() received {
	p.t.Helper()
	frame, err := p.conn.ReadFrame()
	testenv.Check(p.t, err)
	if p.heard != nil {
		p.heard = append(p.heard, bytes.Clone(frame))
	}
	m, err := frame.Decode()
	testenv.Check(p.t, err)
	return received{frame.XID(), m}
}

// exchange sends messages and a barrier, and returns all that comes before the barrier's reply.
// Over TCP it skips probes, which a busy machine can cause at any time.
func (p *peer) exchange(messages ...of.Message) []received {
	p.t.Helper()
	p.send(messages...)
	p.send(&of.BarrierRequest{})
	var all []received
	for {
		got := p.next()
		if _, ok := got.Message.(*of.BarrierReply); ok && got.xid == p.xid {
			return all
		}
		if _, probe := got.Message.(*of.EchoRequest); !probe || peerName(p.stream) == "" {
			all = append(all, got)
		}
	}
}

// do sends messages that should bring no answer and no event.
func (p *peer) do(messages ...of.Message) {
	p.t.Helper()
	if got := p.exchange(messages...); len(got) > 0 {
		p.t.Fatalf("unexpected %T: %+v", got[0].Message, got[0].Message)
	}
}

// refused checks that m brings one error, with its xid and its bytes.
func (p *peer) refused(m of.Message, want of.ErrorCode) {
	p.t.Helper()
	sent, err := of.Append(nil, p.conn.Version(), p.xid+1, m)
	testenv.Check(p.t, err)
	if e := ask[*of.Error](p, m); e.Code != want || !bytes.HasPrefix(e.Data, sent[:min(64, len(sent))]) {
		p.t.Errorf("got %v quoting %x\nwant %v for %+v", e, e.Data, want, m)
	}
}

// ask returns the one message that request brings.
func ask[R of.Message](p *peer, request of.Message) R {
	p.t.Helper()
	got := p.exchange(request)
	if len(got) != 1 || got[0].xid != p.xid-1 {
		p.t.Fatalf("%+v brought %d messages: %+v", request, len(got), got)
	}
	return as[R](p.t, got[0])
}

func as[R of.Message](t testing.TB, got received) R {
	t.Helper()
	m, ok := got.Message.(R)
	if !ok {
		t.Fatalf("got %T %+v, want %T", got.Message, got.Message, m)
	}
	return m
}

func (p *peer) flows(table uint8) []of.FlowStats {
	p.t.Helper()
	var flows []of.FlowStats
	for _, part := range p.exchange(of.NewFlowStatsRequest(table)) {
		flows = append(flows, as[*of.FlowStatsReply](p.t, part).Flows...)
	}
	return flows
}

func (p *peer) count(table uint8) int {
	p.t.Helper()
	return int(ask[*of.AggregateStatsReply](p, of.NewAggregateStatsRequest(table)).Flows)
}

// untilClosed reads whatever is left, and returns the error that ends it.
func (p *peer) untilClosed() error {
	p.t.Helper()
	for {
		if _, err := p.conn.ReadFrame(); errors.Is(err, os.ErrDeadlineExceeded) {
			p.t.Fatal("the switch kept the connection open")
		} else if err != nil {
			return err
		}
	}
}
