package experiment

import (
	"errors"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
)

// socketBatch is how many sockets one visit to a namespace makes, since a visit costs a thread.
const socketBatch = 32

// socketSupply makes the sending sockets of one host.
type socketSupply struct {
	ns    *netlab.Namespace
	spare []int
}

// connect does not wait for the handshake, as net.Dial would, since the next flow may be due before it ends.
func (s *socketSupply) connect(to netip.Addr) (*os.File, error) {
	if len(s.spare) == 0 {
		if err := s.ns.Do(s.refill); err != nil {
			return nil, err
		}
	}
	fd := s.spare[0]
	s.spare = s.spare[1:]
	// A socket that lingered over its unsent data would outlast the run, and keep its namespace alive.
	err := unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	if err == nil {
		err = unix.Connect(fd, &unix.SockaddrInet4{Addr: to.As4(), Port: serverPort})
	}
	if err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "flow"), nil
}

func (s *socketSupply) refill() error {
	for range socketBatch {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		s.spare = append(s.spare, fd)
	}
	return nil
}

func (s *socketSupply) close() {
	for _, fd := range s.spare {
		_ = unix.Close(fd)
	}
}
