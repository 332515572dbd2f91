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
	changed chan struct{}
	sockets []*os.File
	reading sync.WaitGroup
}

// Watch starts a Watcher. It calls unusable, from a goroutine of its own, when
// a notification shows that an interface cannot take XDP redirects. That comes
// sooner than any query could, which would wait for the change to finish.
func (h *Host) Watch(unusable func(index int)) (*Watcher, error) {
	w := &Watcher{changed: make(chan struct{}, 1)}
	err := h.Do(func() error {
		err := w.listen(unix.NETLINK_ROUTE, []uint32{unix.RTNLGRP_LINK}, func(m syscall.NetlinkMessage) {
			if len(m.Data) < unix.SizeofIfInfomsg {
				return
			}
			if link := nl.DeserializeIfInfomsg(m.Data); link.Family == unix.AF_UNSPEC && !isUp(link.Flags) {
				unusable(int(link.Index))
			}
		})
		if err != nil {
			return err
		}
		// A new queue count is announced by ethtool alone, where the kernel has that family.
		ethtool, _ := netlink.GenlFamilyGet(unix.ETHTOOL_GENL_NAME)
		groups := append(groupsNamed(h.netdev, "mgmt"), groupsNamed(ethtool, unix.ETHTOOL_MCGRP_MONITOR_NAME)...)
		return w.listen(unix.NETLINK_GENERIC, groups, func(m syscall.NetlinkMessage) {
			if h.netdev == nil || m.Header.Type != h.netdev.ID {
				return
			}
			if index, features, ok := parseFeatures(m.Data); ok && !features.RedirectTarget {
				unusable(index)
			}
		})
	})
	if err != nil {
		w.Close()
		return nil, fmt.Errorf("watch the interfaces: %w", err)
	}
	return w, nil
}

// Changed yields a value when any interface may have changed since the last.
func (w *Watcher) Changed() <-chan struct{} { return w.changed }

// Close stops the Watcher.
func (w *Watcher) Close() {
	for _, socket := range w.sockets {
		_ = socket.Close()
	}
	w.reading.Wait()
}

func groupsNamed(family *netlink.GenlFamily, name string) (ids []uint32) {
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

func (w *Watcher) listen(protocol int, groups []uint32, each func(syscall.NetlinkMessage)) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	socket := os.NewFile(uintptr(fd), "netlink")
	w.sockets = append(w.sockets, socket)
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	for _, group := range groups {
		if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(group)); err != nil {
			return err
		}
	}
	w.reading.Go(func() { w.read(socket, each) })
	return nil
}

func (w *Watcher) read(socket *os.File, each func(syscall.NetlinkMessage)) {
	buf := make([]byte, 16<<10)
	for {
		// Notifications that are lost (ENOBUFS) or cut short still count as a change.
		n, err := socket.Read(buf)
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return
		}
		messages, _ := syscall.ParseNetlinkMessage(buf[:n])
		for _, m := range messages {
			each(m)
		}
		select {
		case w.changed <- struct{}{}:
		default:
		}
	}
}
