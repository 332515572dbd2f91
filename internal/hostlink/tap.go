package hostlink

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Tap is an interface whose cable ends in this process. The kernel removes it with the process, however that ends.
type Tap struct {
	// Index is the interface's.
	Index int
	file  *os.File
	fd    int
}

// CheckName checks the name for a new interface.
func CheckName(name string) error {
	if name == "" || name == "." || name == ".." || len(name) >= unix.IFNAMSIZ || strings.ContainsAny(name, "/:% \t\n\v\f\r\x00") {
		return fmt.Errorf("an interface's name has 1 to %d bytes, and no space, '/', ':' or '%%'", unix.IFNAMSIZ-1)
	}
	return nil
}

// NewTap creates an interface, which is down. It never takes over one that exists.
func (h *Host) NewTap(name string, mac [6]byte) (*Tap, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	t := &Tap{fd: -1}
	if err := h.Do(func() error { return t.create(name, mac) }); err != nil {
		if t.fd >= 0 {
			_ = unix.Close(t.fd)
		}
		return nil, err
	}
	t.file = os.NewFile(uintptr(t.fd), name) // Not sooner: it cannot be polled until it has its interface.
	return t, nil
}

// OpenTap creates a tap in the calling thread's namespace, or adds a queue to one. It returns a descriptor that
// never waits, and the name, in which the kernel has put a number for %d.
func OpenTap(name string, flags uint16) (int, string, error) {
	const device = "/dev/net/tun"
	request, err := unix.NewIfreq(name)
	if err != nil {
		return -1, "", err
	}
	fd, err := unix.Open(device, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return -1, "", fmt.Errorf("open %s (a container must be given this device): %w", device, err)
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | flags)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EBUSY) {
			return -1, "", errors.New("an interface has that name already; choose one that is free")
		}
		return -1, "", fmt.Errorf("create a tap, which takes CAP_NET_ADMIN: %w", err)
	}
	return fd, request.Name(), nil
}

func (t *Tap) create(name string, mac [6]byte) (err error) {
	if t.fd, _, err = OpenTap(name, unix.IFF_TUN_EXCL); err != nil {
		return err
	}
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	t.Index = link.Attrs().Index
	return netlink.LinkSetHardwareAddr(link, net.HardwareAddr(mac[:]))
}

// Read waits for a frame that the host sends. It fails once the tap is closed or its interface deleted.
func (t *Tap) Read(frame []byte) (int, error) { return t.file.Read(frame) }

// Send gives the host a frame, and reports whether it took it. It neither waits nor allocates, and must not run during Close.
func (t *Tap) Send(frame []byte) bool {
	_, err := unix.Write(t.fd, frame)
	return err == nil
}

// Close removes the interface.
func (t *Tap) Close() error { return t.file.Close() }
