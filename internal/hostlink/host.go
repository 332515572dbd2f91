// Package hostlink reads and watches the network interfaces of one namespace, and knows what their drivers may
// be trusted with.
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
	// offloadBits gives the place of each offload in the kernel's bit set.
	offloadBits map[string]uint
	// namespaces remembers a path to each peer's namespace, by its id.
	namespaces sync.Map

	qdiscDrops qdiscDrops

	statsMu sync.Mutex
	stats   *statsBuffer
}

// Open opens the calling thread's namespace. That and reading its interfaces need no privilege.
func Open() (*Host, error) {
	h := &Host{namespace: netns.None()}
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
	if h.offloadBits, err = h.ethtool.FeatureNames("lo"); err != nil {
		return fmt.Errorf("read the names of the offloads: %w", err)
	}
	return nil
}

// Close lets go of the namespace.
func (h *Host) Close() {
	if h.ethtool != nil {
		h.ethtool.Close()
	}
	if h.namespace.IsOpen() {
		_ = h.namespace.Close()
	}
}

// Do calls fn in the Host's namespace. That takes CAP_SYS_ADMIN only if the
// calling thread is in another.
func (h *Host) Do(fn func() error) error { return inNamespace(h.namespace, fn) }

// Holds asks a question in the Host's namespace. The answer is false if that cannot be entered.
func (h *Host) Holds(question func() bool) (yes bool) {
	_ = h.Do(func() error { yes = question(); return nil })
	return yes
}

func inNamespace(namespace netns.NsHandle, fn func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	here, err := netns.Get()
	if err != nil {
		return fmt.Errorf("open the network namespace: %w", err)
	}
	defer here.Close()
	if here.Equal(namespace) {
		return fn()
	}
	if err := netns.Set(namespace); err != nil {
		return fmt.Errorf("enter the ports' network namespace: %w", err)
	}
	err = fn()
	if stuck := netns.Set(here); stuck != nil {
		runtime.LockOSThread() // for good: no other goroutine may get this thread
		return errors.Join(err, fmt.Errorf("leave the ports' network namespace: %w", stuck))
	}
	return err
}
