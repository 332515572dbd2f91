package hostlink

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// A Claim keeps an interface promiscuous until it is closed or the process ends, however that ends. It is a packet
// socket that receives nothing.
type Claim struct{ fd int }

// Claim makes an interface promiscuous.
func (h *Host) Claim(l Link) (*Claim, error) {
	c := new(Claim)
	err := h.Do(func() (err error) {
		c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	err = errors.Join(
		unix.Bind(c.fd, &unix.SockaddrLinklayer{Ifindex: l.Index}),
		unix.SetsockoptPacketMreq(c.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(l.Index), Type: unix.PACKET_MR_PROMISC}),
	)
	if err != nil {
		_ = unix.Close(c.fd)
		return nil, fmt.Errorf("set promiscuous mode: %w", err)
	}
	return c, nil
}

// Send transmits a frame through the network stack. It neither waits nor allocates.
func (c *Claim) Send(frame []byte) bool {
	_, err := unix.Write(c.fd, frame)
	return err == nil
}

// Close waits for an RCU grace period.
func (c *Claim) Close() error { return unix.Close(c.fd) }
