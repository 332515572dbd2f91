package hosts

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

const (
	ipv4 = iota
	ipv6
)

// udpOverhead is the IP and UDP headers' share of the MTU.
var udpOverhead = [...]int{ipv4: 28, ipv6: 48}

func (h *host) address(family int) string { return netip.AddrPortFrom(h.addresses[family], 0).String() }

// streamTCP sends size bytes from left to right, and checks them.
func (r *rig) streamTCP(family int, size int64) {
	r.t.Helper()
	netlabtest.StreamTCP(r.t, r.left.Namespace, r.right.Namespace, r.right.addresses[family], size)
}

// exchangeUDP sends a datagram of each size from left to right and back, in one flow.
func (r *rig) exchangeUDP(family int, sizes ...int) {
	r.t.Helper()
	var ends [2]net.PacketConn
	for i, h := range []*host{r.left, r.right} {
		conn, err := h.ListenPacket("udp", h.address(family))
		testenv.Check(r.t, err)
		defer conn.Close()
		testenv.Check(r.t, conn.SetDeadline(time.Now().Add(patience)))
		ends[i] = conn
	}
	random, got := rand.NewChaCha8([32]byte{}), make([]byte, 1<<16)
	for _, size := range sizes {
		for from := range ends {
			want := make([]byte, size)
			_, _ = random.Read(want) // never fails
			_, err := ends[from].WriteTo(want, ends[1-from].LocalAddr())
			testenv.Check(r.t, err)
			n, _, err := ends[1-from].ReadFrom(got)
			if err != nil || !bytes.Equal(got[:n], want) {
				r.t.Fatalf("a datagram of %d bytes came as %d (%v), or changed", size, n, err)
			}
		}
	}
}

func (r *rig) forwards() { r.t.Helper(); r.exchangeUDP(ipv4, 100, 100, 100) }

func (r *rig) openRaw(h *host) *netlab.RawSocket {
	socket, err := h.OpenRaw("eth0")
	testenv.Check(r.t, err)
	r.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

const (
	firstSourcePort  = 10_000
	sourcePortOffset = 34
	checksumOffset   = 40
)

// udpFrame is a numbered datagram of a flow from left. Its destination MAC is nobody's, so right ignores it.
func (r *rig) udpFrame(flow, number int) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: r.left.addresses[ipv4].AsSlice(), DstIP: r.right.addresses[ipv4].AsSlice()}
	udp := &layers.UDP{SrcPort: layers.UDPPort(firstSourcePort + flow), DstPort: 9}
	frame := gopacket.NewSerializeBuffer()
	testenv.Check(r.t, udp.SetNetworkLayerForChecksum(ip), gopacket.SerializeLayers(frame, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: r.left.mac, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 99}, EthernetType: layers.EthernetTypeIPv4}, ip, udp,
		gopacket.Payload(binary.BigEndian.AppendUint64(make([]byte, 16), uint64(number)))))
	return frame.Bytes()
}

// nextIPv4 skips the hosts' own IPv6 multicast.
func (r *rig) nextIPv4(socket *netlab.RawSocket) []byte {
	r.t.Helper()
	for {
		frame, err := socket.Receive(patience)
		testenv.Check(r.t, err)
		if layers.EthernetType(binary.BigEndian.Uint16(frame[12:])) == layers.EthernetTypeIPv4 {
			return frame
		}
	}
}
