// Package sender transmits frames through a packet socket, in batches and at a set rate.
package sender

import (
	"errors"
	"fmt"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxBatch is the most frames that go in one system call.
const maxBatch = 32

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	_      uint32 // the bytes sent
}

// Sender sends on one interface, past its queueing discipline. It is for one goroutine.
type Sender struct {
	fd       int
	name     string
	vectors  [maxBatch]unix.Iovec
	messages [maxBatch]message
}

// Open opens a Sender on an interface of the calling thread's namespace.
func Open(device *net.Interface) (*Sender, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("sending frames needs root (try sudo): %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1),
		unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: device.Index}),
	)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("open a packet socket on %s: %w", device.Name, err)
	}
	s := &Sender{fd: fd, name: device.Name}
	for i := range s.messages {
		s.messages[i].header = unix.Msghdr{Iov: &s.vectors[i], Iovlen: 1}
	}
	return s, nil
}

// Close closes the socket.
func (s *Sender) Close() { _ = unix.Close(s.fd) }

// Send sends frames in order until the interface refuses one, and returns how many it took.
func (s *Sender) Send(frames [][]byte) (int, error) {
	sent := 0
	for sent < len(frames) {
		batch := frames[sent:min(sent+maxBatch, len(frames))]
		for i, frame := range batch {
			s.vectors[i].Base = &frame[0]
			s.vectors[i].SetLen(len(frame))
		}
		n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.messages)),
			uintptr(len(batch)), unix.MSG_DONTWAIT, 0, 0)
		switch errno {
		case 0:
			sent += int(n)
		case unix.ENOBUFS, unix.EAGAIN, unix.EINTR:
			return sent, nil
		case unix.EMSGSIZE:
			return sent, fmt.Errorf("a frame of %d bytes exceeds the MTU of %s", len(batch[0]), s.name)
		default:
			return sent, fmt.Errorf("send on %s: %w", s.name, errno)
		}
	}
	return sent, nil
}
