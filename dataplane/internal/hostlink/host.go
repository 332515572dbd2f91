// Package hostlink reads and watches the network interfaces of one namespace.
package hostlink

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is the network namespace of the thread that opened it.
type Host struct {
	namespace netns.NsHandle
	ethtool   *ethtool.Ethtool
	// netdev is nil before Linux 6.3.
	netdev *netlink.GenlFamily
	// packet is a packet socket that receives nothing. Its memberships make
	// interfaces promiscuous, and end with the process however it ends.
	packet int

	statsMu sync.Mutex
	stats   *statsBuffer
}

// Open opens the calling thread's namespace.
func Open() (*Host, error) {
	h := &Host{namespace: netns.None(), packet: -1}
	if err := h.open(); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (h *Host) open() (err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if h.namespace, err = netns.Get(); err != nil {
		return fmt.Errorf("open the network namespace (is /proc mounted?): %w", err)
	}
	if h.ethtool, err = ethtool.NewEthtool(); err != nil {
		return fmt.Errorf("open an ethtool socket: %w", err)
	}
	if h.netdev, err = netlink.GenlFamilyGet("netdev"); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("look up the netdev netlink family: %w", err)
	}
	if h.packet, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return fmt.Errorf("open a packet socket: %w", err)
	}
	return nil
}

// Close ends every promiscuous mode that the Host began.
func (h *Host) Close() {
	if h.packet >= 0 {
		_ = unix.Close(h.packet)
	}
	if h.ethtool != nil {
		h.ethtool.Close()
	}
	if h.namespace.IsOpen() {
		_ = h.namespace.Close()
	}
}

// Do calls fn in the Host's namespace. That takes CAP_SYS_ADMIN only if the
// calling thread is in another.
func (h *Host) Do(fn func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	here, err := netns.Get()
	if err != nil {
		return fmt.Errorf("open the network namespace: %w", err)
	}
	defer here.Close()
	if here.Equal(h.namespace) {
		return fn()
	}
	if err := netns.Set(h.namespace); err != nil {
		return fmt.Errorf("enter the ports' network namespace: %w", err)
	}
	err = fn()
	if stuck := netns.Set(here); stuck != nil {
		runtime.LockOSThread() // for good: no other goroutine may get this thread
		return errors.Join(err, fmt.Errorf("leave the ports' network namespace: %w", stuck))
	}
	return err
}

// SetPromiscuous adds or drops the Host's claim on promiscuous mode.
func (h *Host) SetPromiscuous(index int, on bool) error {
	option := unix.PACKET_DROP_MEMBERSHIP
	if on {
		option = unix.PACKET_ADD_MEMBERSHIP
	}
	request := &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_PROMISC}
	if err := unix.SetsockoptPacketMreq(h.packet, unix.SOL_PACKET, option, request); err != nil {
		return fmt.Errorf("set promiscuous mode: %w", err)
	}
	return nil
}
