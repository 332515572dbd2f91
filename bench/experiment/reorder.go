package experiment

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	// tapInterval lets packets gather, since waking for each would cost more than forwarding it.
	tapInterval    = 100 * time.Millisecond
	tapBufferBytes = 64 << 20

	// Places in a packet with no IP options.
	ipLength, ipID, ipProtocol, ipSource = 2, 4, 9, 12
	tcpStart                             = 20
	tcpSource, tcpDestination            = tcpStart, tcpStart + 2
	tcpOffset, tcpFlags                  = tcpStart + 12, tcpStart + 13
	headerBytes                          = tcpFlags + 1
	flagSYN                              = 0x02
)

// orderCounts counts data packets at the receivers.
type orderCounts struct{ packets, reordered atomic.Uint64 }

// orderTracker finds the packets that others of their flow have overtaken. Sequence numbers cannot tell those
// from retransmissions, but IP ids can: Linux counts them up in each connection, for a retransmission too.
type orderTracker struct {
	counts *orderCounts
	lastID map[flowSource]uint16
}

type flowSource struct {
	address uint32
	port    uint16
}

func (t orderTracker) see(packet []byte) {
	u16 := func(at int) uint16 { return binary.BigEndian.Uint16(packet[at:]) }
	if len(packet) < headerBytes || packet[ipProtocol] != unix.IPPROTO_TCP || u16(tcpDestination) != serverPort {
		return
	}
	source, id := flowSource{binary.BigEndian.Uint32(packet[ipSource:]), u16(tcpSource)}, u16(ipID)
	if packet[tcpFlags]&flagSYN != 0 {
		delete(t.lastID, source)
		return
	}
	if u16(ipLength) <= tcpStart+uint16(packet[tcpOffset]>>4)*4 {
		return
	}
	t.counts.packets.Add(1)
	if last, known := t.lastID[source]; known && int16(id-last) < 0 {
		t.counts.reordered.Add(1)
		return
	}
	t.lastID[source] = id
}

// openTap returns a socket that gets a copy of each IPv4 packet that arrives at a host.
func openTap(ns *netlab.Namespace) (fd int, err error) {
	link, err := ns.Link(lab.HostInterface)
	if err != nil {
		return 0, err
	}
	// Merged packets would be counted as one.
	if err := ns.Netlink.LinkSetGROIPv4MaxSize(link, 0); err != nil {
		return 0, err
	}
	ipv4 := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
	err = ns.Do(func() error {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(ipv4))
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("open a packet socket: %w", err)
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, tapBufferBytes); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// watchOrder reads a tap until ctx ends, and closes it.
func watchOrder(ctx context.Context, tap int, counts *orderCounts) error {
	defer unix.Close(tap)
	tracker := orderTracker{counts, map[flowSource]uint16{}}
	for header := make([]byte, headerBytes); ctx.Err() == nil; {
		n, err := unix.Read(tap, header)
		switch {
		case err == nil:
			tracker.see(header[:n])
		case errors.Is(err, unix.EAGAIN):
			time.Sleep(tapInterval)
		default:
			return fmt.Errorf("read a packet socket: %w", err)
		}
	}
	return nil
}
