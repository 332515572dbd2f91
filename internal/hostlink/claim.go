package hostlink

import (
	"errors"
	"fmt"
	"net"
	"sync"

	"golang.org/x/sys/unix"
)

// ErrClaimed says that an interface has a Claim already.
var ErrClaimed = errors.New("it is in use by another pepswitch; stop that first")

// A Claim keeps an interface promiscuous, and other switches off it, until it is closed or the process ends, however
// that ends. It is a packet socket that receives nothing. Whoever calls Send holds its lock.
type Claim struct {
	sync.Mutex
	fd    int
	class uint16
	// name is an abstract socket, which only one process of the namespace can have. It is nil if a stranger has it.
	name      net.Listener
	answering sync.WaitGroup
}

// sendBuffer lets a qdisc's own limit decide how many frames wait in it.
const sendBuffer = 16 << 20

// Claim takes an interface.
func (h *Host) Claim(l Link) (*Claim, error) {
	c := new(Claim)
	err := h.Do(func() (err error) {
		if c.name, err = net.Listen("unix", claimName(l)); err != nil && isClaimed(l) {
			return ErrClaimed
		}
		if c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return errors.Join(fmt.Errorf("open a packet socket: %w", err), c.giveUpName())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if c.name != nil {
		c.answering.Go(c.answer)
	}
	_ = unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, sendBuffer) // the usual size works too
	err = errors.Join(
		unix.Bind(c.fd, &unix.SockaddrLinklayer{Ifindex: l.Index}),
		unix.SetsockoptPacketMreq(c.fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(l.Index), Type: unix.PACKET_MR_PROMISC}),
	)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("set promiscuous mode: %w", err), c.Close())
	}
	return c, nil
}

// answer hangs up on those who ask. Left waiting they would fill the backlog, and the next would take the interface for free.
func (c *Claim) answer() {
	for conn, err := c.name.Accept(); err == nil; conn, err = c.name.Accept() {
		_ = conn.Close()
	}
}

func claimName(l Link) string { return fmt.Sprint("@pepswitch/interface/", l.Index) }

// IsClaimed reports whether a switch has an interface.
func (h *Host) IsClaimed(l Link) bool { return h.Holds(func() bool { return isClaimed(l) }) }

// isClaimed believes only root and this user, since anyone can take an abstract name.
func isClaimed(l Link) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	if unix.Connect(fd, &unix.SockaddrUnix{Name: claimName(l)}) != nil {
		return false
	}
	owner, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	return err == nil && (owner.Uid == 0 || int(owner.Uid) == unix.Geteuid())
}

func (c *Claim) giveUpName() error {
	if c.name == nil {
		return nil
	}
	defer c.answering.Wait()
	return c.name.Close()
}

// Send transmits a frame through the network stack, in class 1:class of the qdisc unless that is 0.
// It neither waits nor allocates.
func (c *Claim) Send(frame []byte, class uint16) error {
	if class != c.class {
		priority := 0
		if class != 0 {
			priority = 1<<16 | int(class)
		}
		if err := unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priority); err != nil {
			return err
		}
		c.class = class
	}
	_, err := unix.Write(c.fd, frame)
	return err
}

// Close waits for an RCU grace period.
func (c *Claim) Close() error { return errors.Join(unix.Close(c.fd), c.giveUpName()) }
