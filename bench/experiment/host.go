package experiment

import (
	"errors"
	"net/netip"

	"golang.org/x/sys/unix"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	serverPort = 5201
	// socketBatch is how many sockets one visit to a namespace makes, since a visit costs a thread.
	socketBatch = 32
	// firstWindow is in segments. With Linux's ten, most scaled flows would be sent at once, and could not slow down.
	firstWindow   = 2
	orphanRetries = "net/ipv4/tcp_orphan_retries"
)

// hostSettings make TCP the same on every machine and for every flow.
var hostSettings = map[string]string{
	"net/ipv4/tcp_congestion_control": "reno",
	"net/ipv4/tcp_no_metrics_save":    "1",
	"net/ipv4/ip_local_port_range":    "10000 65535",
	orphanRetries:                     "15", // a closed socket tries as long as an open one
}

// host makes the sockets of one of the lab's hosts.
type host struct {
	lab.Host
	ns    *netlab.Namespace
	spare []int
}

func (h *host) configure() error {
	for name, value := range hostSettings {
		if err := h.ns.Sysctl(name, value); err != nil {
			return err
		}
	}
	routes, err := h.ns.Netlink.RouteList(nil, unix.AF_INET)
	for _, route := range routes {
		route.InitCwnd = firstWindow
		err = errors.Join(err, h.ns.Netlink.RouteReplace(&route))
	}
	return err
}

func (h *host) close() {
	for _, fd := range h.spare {
		_ = unix.Close(fd)
	}
	// Closed sockets that still have data keep the namespace alive. This ends them at their next timeout.
	_ = h.ns.Sysctl(orphanRetries, "1")
}

// listen returns a socket whose connections inherit its options.
func (h *host) listen() (int, error) {
	return h.open(func(fd int) error {
		return errors.Join(
			unix.Bind(fd, &unix.SockaddrInet4{Addr: h.IPv4.As4(), Port: serverPort}),
			unix.Listen(fd, unix.SOMAXCONN),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, chunkBytes),
			delayAcknowledgements(fd))
	})
}

// connect does not wait for the handshake.
func (h *host) connect(to netip.Addr) (int, error) {
	return h.open(func(fd int) error {
		// Only full segments leave until the last, which then carries the FIN.
		if err := errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_CORK, 1), delayAcknowledgements(fd)); err != nil {
			return err
		}
		if err := unix.Connect(fd, &unix.SockaddrInet4{Addr: to.As4(), Port: serverPort}); !errors.Is(err, unix.EINPROGRESS) {
			return err
		}
		return nil
	})
}

// delayAcknowledgements makes a connection acknowledge every second segment from its start. Linux would answer each
// of the first sixteen, which is a trifle in a flow of the paper's size, but all of a scaled one.
func delayAcknowledgements(fd int) error {
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0)
}

func (h *host) open(prepare func(fd int) error) (int, error) {
	if len(h.spare) == 0 {
		if err := h.ns.Do(h.refill); err != nil {
			return 0, err
		}
	}
	fd := h.spare[0]
	h.spare = h.spare[1:]
	if err := prepare(fd); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func (h *host) refill() error {
	for range socketBatch {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		h.spare = append(h.spare, fd)
	}
	return nil
}

// abort closes a socket that must not linger over its unsent data.
func abort(fd int) {
	_ = unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	_ = unix.Close(fd)
}
