package experiment

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// A flow's first bytes are its number, which tells the receiver whose end it sees.
	flowNumberBytes = 8
	// chunkBytes is also what must arrive before a receiver wakes, which saves much CPU.
	chunkBytes = 32 << 10
)

// zeros is the payload. Nothing writes to it.
var zeros [chunkBytes]byte

type sender struct {
	number int
	sent   int64
}

// advance is done when the kernel has the whole flow. It delivers the rest after the socket is closed.
func (s *sender) advance(t *traffic, fd int) (bool, error) {
	head := binary.BigEndian.AppendUint64(nil, uint64(s.number))
	for size := t.flows[s.number].bytes; s.sent < size; {
		unsentHead := head[min(s.sent, flowNumberBytes):]
		n, err := unix.Writev(fd, [][]byte{unsentHead, zeros[:min(size-s.sent-int64(len(unsentHead)), chunkBytes)]})
		if err != nil {
			return !errors.Is(err, unix.EAGAIN), nil // a flow that fails is one that never finishes
		}
		s.sent += int64(n)
	}
	return true, nil
}

type listener struct{ host int }

func (l listener) advance(t *traffic, fd int) (bool, error) {
	accepted, peer, err := unix.Accept4(fd, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	switch {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.ECONNABORTED):
		return false, nil
	case err != nil:
		return false, fmt.Errorf("accept a flow: %w", err)
	}
	from := netip.AddrFrom4(peer.(*unix.SockaddrInet4).Addr)
	sending := slices.IndexFunc(t.hosts, func(h *host) bool { return h.IPv4 == from })
	return false, t.watch(accepted, unix.EPOLLIN, &receiver{pair: [2]int{sending, l.host}})
}

type receiver struct {
	pair     [2]int
	head     [flowNumberBytes]byte
	received int64
}

func (r *receiver) advance(t *traffic, fd int) (bool, error) {
	for {
		n, err := r.read(fd)
		if err != nil {
			return !errors.Is(err, unix.EAGAIN), nil
		}
		if n == 0 {
			break
		}
		r.received += int64(n)
		t.bytesRead[r.pair] += uint64(n)
	}
	if number := binary.BigEndian.Uint64(r.head[:]); number < uint64(len(t.flows)) && r.received == t.flows[number].bytes {
		t.flows[number].end = time.Since(t.began)
	}
	return true, nil
}

func (r *receiver) read(fd int) (int, error) {
	if r.received < flowNumberBytes {
		return unix.Read(fd, r.head[r.received:])
	}
	n, _, err := unix.Recvfrom(fd, zeros[:], unix.MSG_TRUNC) // discards, and copies nothing
	return n, err
}
