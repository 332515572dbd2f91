package hostlink

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Watcher listens to the kernel's notifications about interfaces.
type Watcher struct {
	sockets []*os.File
	reading sync.WaitGroup
	changed chan struct{}

	mu      sync.Mutex
	changes Changes
}

// Changes says which interfaces may have changed.
type Changes struct {
	All     bool
	Indexes map[int]bool
}

// Watch starts a Watcher. It calls unusable, from a goroutine of its own, when
// a notification shows that an interface cannot take XDP redirects. That comes
// sooner than any query could, which would wait for the change to finish.
func (h *Host) Watch(unusable func(index int)) (*Watcher, error) {
	w := &Watcher{changed: make(chan struct{}, 1)}
	heard := func(index int, usable bool) {
		if !usable {
			unusable(index)
		}
		w.Mark(index)
	}
	err := h.Do(func() error {
		err := w.listen(unix.NETLINK_ROUTE, []uint32{unix.RTNLGRP_LINK}, func(m syscall.NetlinkMessage) {
			if len(m.Data) >= unix.SizeofIfInfomsg {
				link := nl.DeserializeIfInfomsg(m.Data)
				heard(int(link.Index), isUp(link.Flags))
			}
		})
		if err != nil {
			return err
		}
		// A new queue count is announced by ethtool alone, where the kernel has that family.
		ethtool, _ := netlink.GenlFamilyGet(unix.ETHTOOL_GENL_NAME)
		ids := append(multicastIDs(h.netdev, "mgmt"), multicastIDs(ethtool, unix.ETHTOOL_MCGRP_MONITOR_NAME)...)
		return w.listen(unix.NETLINK_GENERIC, ids, func(m syscall.NetlinkMessage) {
			if h.netdev != nil && m.Header.Type == h.netdev.ID {
				if index, features, ok := parseFeatures(m.Data); ok {
					heard(index, features.RedirectTarget)
				}
			} else if len(m.Data) > 0 && m.Data[0] == unix.ETHTOOL_MSG_CHANNELS_NTF {
				w.markAll()
			}
		})
	})
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	return w, nil
}

// Changed yields a value when there is something to Take.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// Take returns the changes since the last call.
func (w *Watcher) Take() Changes {
	w.mu.Lock()
	defer w.mu.Unlock()
	changes := w.changes
	w.changes = Changes{}
	return changes
}

// Mark records that an interface may have changed.
func (w *Watcher) Mark(index int) {
	w.record(func(c *Changes) {
		if c.Indexes == nil {
			c.Indexes = map[int]bool{}
		}
		c.Indexes[index] = true
	})
}

func (w *Watcher) markAll() { w.record(func(c *Changes) { c.All = true }) }

func (w *Watcher) record(edit func(*Changes)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	edit(&w.changes)
	select {
	case w.changed <- struct{}{}:
	default:
	}
}

// Close stops the Watcher.
func (w *Watcher) Close() {
	for _, socket := range w.sockets {
		_ = socket.Close()
	}
	w.reading.Wait()
}

func multicastIDs(family *netlink.GenlFamily, name string) (ids []uint32) {
	if family == nil {
		return nil
	}
	for _, group := range family.Groups {
		if group.Name == name {
			ids = append(ids, group.ID)
		}
	}
	return ids
}

func (w *Watcher) listen(protocol int, multicast []uint32, each func(syscall.NetlinkMessage)) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	w.sockets = append(w.sockets, socket)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	for _, id := range multicast {
		if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(id)); err != nil {
			return err
		}
	}
	w.reading.Go(func() { w.read(socket, each) })
	return nil
}

func (w *Watcher) read(socket *os.File, each func(syscall.NetlinkMessage)) {
	buf := make([]byte, 16<<10)
	for {
		n, err := socket.Read(buf)
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
		messages, _ := syscall.ParseNetlinkMessage(buf[:n])
		if len(messages) == 0 {
			w.markAll() // something was lost or cut short
		}
		for _, m := range messages {
			each(m)
		}
	}
}
