package netlab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	rawBufferBytes = 32 << 20 // so that a test can send a burst first and read it afterwards
	maxFrameBytes  = 1<<16 + frameOverhead
	macPairBytes   = 12
)

// RawSocket sends and receives whole Ethernet frames on one interface. One goroutine may send while
// another receives.
type RawSocket struct {
	file    *os.File
	frame   []byte
	control []byte
}

// OpenRaw opens a socket that receives every frame that arrives at an interface, and none that leaves.
func (ns *Namespace) OpenRaw(ifname string) (*RawSocket, error) {
	link, err := ns.Link(ifname)
	if err != nil {
		return nil, err
	}
	var fd int
	err = ns.Do(func() error {
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, rawBufferBytes),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Attrs().Index}),
	)
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("open a packet socket on %s: %w", ifname, err)
	}
	return &RawSocket{
		file:    os.NewFile(uintptr(fd), ifname),
		frame:   make([]byte, maxFrameBytes),
		control: make([]byte, unix.CmsgSpace(binary.Size(unix.TpacketAuxdata{}))),
	}, nil
}

// Send transmits one frame as it is.
func (s *RawSocket) Send(frame []byte) error {
	_, err := s.file.Write(frame)
	return err
}

// Receive returns the next frame as it was on the wire, or os.ErrDeadlineExceeded after timeout.
// A frame that has arrived is returned however late the caller is.
func (s *RawSocket) Receive(timeout time.Duration) ([]byte, error) {
	conn, err := s.file.SyscallConn()
	if err != nil {
		return nil, err
	}
	if err := s.file.SetReadDeadline(time.Now().Add(timeout)); err != nil {
		return nil, err
	}
	var frameLen, controlLen int
	var receiveErr error
	receive := func(fd uintptr) bool {
		frameLen, controlLen, _, _, receiveErr = unix.Recvmsg(int(fd), s.frame, s.control, 0)
		return !errors.Is(receiveErr, unix.EAGAIN)
	}
	if err = conn.Read(receive); errors.Is(err, os.ErrDeadlineExceeded) {
		// Past its deadline, Read does not look at the socket.
		_ = conn.Control(func(fd uintptr) { // fails only once the socket is closed
			if receive(fd) {
				err = nil
			}
		})
	}
	if err = cmp.Or(err, receiveErr); err != nil {
		return nil, err
	}
	return restoreVLANTag(slices.Clone(s.frame[:frameLen]), s.control[:controlLen])
}

// Close closes the socket, and wakes a Receive that is waiting.
func (s *RawSocket) Close() error { return s.file.Close() }

// restoreVLANTag puts back the outer tag, which the kernel strips and reports on the side.
func restoreVLANTag(frame, control []byte) ([]byte, error) {
	_, data, _, err := unix.ParseOneSocketControlMessage(control)
	if err != nil {
		return nil, err
	}
	var aux unix.TpacketAuxdata
	if _, err := binary.Decode(data, binary.NativeEndian, &aux); err != nil {
		return nil, err
	}
	if aux.Status&unix.TP_STATUS_VLAN_VALID == 0 {
		return frame, nil
	}
	tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
	return slices.Insert(frame, macPairBytes, tag...), nil
}
