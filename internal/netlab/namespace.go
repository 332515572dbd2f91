// Package netlab builds networks out of namespaces and veth pairs, for the lab, the demo, the
// benchmarks and the tests. It never touches the machine's own interfaces, and what it builds has
// no route out. It needs root, and no external tool except for Open vSwitch itself.
package netlab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// namedDir is where iproute2 keeps named namespaces, so that `ip netns exec` finds ours.
const namedDir = "/run/netns"

// Namespace is a network namespace. Its methods may be called concurrently.
type Namespace struct {
	// Netlink configures the namespace's links, addresses and routes.
	Netlink *netlink.Handle

	handle netns.NsHandle
	closed sync.Once
}

// NewNamespace makes an anonymous namespace. The kernel removes it, and its links, once it is closed
// or this process ends in any way, and nothing runs in it any more.
//
// Loopback is up. IPv6 is off on an interface until it gets an IPv6 address, so that the kernel
// sends no frames of its own through switch ports.
func NewNamespace() (*Namespace, error) {
	var handle netns.NsHandle
	err := onSpareThread(func() (err error) {
		if handle, err = netns.New(); err != nil {
			return err
		}
		return ignoreMissing(writeSysctl("net/ipv6/conf/default/disable_ipv6", "1"))
	})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("making a network namespace needs root (try sudo): %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	ns, err := adopt(handle)
	if err != nil {
		return nil, err
	}
	if err := ns.SetUp("lo", true); err != nil {
		ns.Close()
		return nil, err
	}
	return ns, nil
}

// NewNamedNamespace is like NewNamespace, but the namespace stays until DeleteNamespace.
// If the name is taken, the error is fs.ErrExist.
func NewNamedNamespace(name string) (*Namespace, error) {
	path, err := namedPath(name)
	if err != nil {
		return nil, err
	}
	ns, err := NewNamespace()
	if err != nil {
		return nil, err
	}
	if err := ns.mountAt(path); err != nil {
		ns.Close()
		return nil, fmt.Errorf("name the namespace %s: %w", name, err)
	}
	return ns, nil
}

// OpenNamespace opens a named namespace.
func OpenNamespace(name string) (*Namespace, error) {
	path, err := namedPath(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the namespace %s: %w", name, err)
	}
	return adopt(netns.NsHandle(fd))
}

// Current returns the namespace in which this process runs, so that Start can run a command there.
func Current() (*Namespace, error) {
	fd, err := unix.Open("/proc/self/ns/net", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return adopt(netns.NsHandle(fd))
}

// NamespacesWithPrefix lists the named namespaces whose names begin with prefix.
func NamespacesWithPrefix(prefix string) []string {
	entries, _ := os.ReadDir(namedDir) // absent until the first is named
	var names []string
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			names = append(names, entry.Name())
		}
	}
	return names
}

// ProcessesIn lists the processes that run in any of the named namespaces.
func ProcessesIn(names []string) []int {
	var namespaces []fs.FileInfo
	for _, name := range names {
		if info, err := os.Stat(filepath.Join(namedDir, name)); err == nil {
			namespaces = append(namespaces, info)
		}
	}
	entries, _ := os.ReadDir("/proc")
	var pids []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		own, err := os.Stat(fmt.Sprintf("/proc/%d/ns/net", pid))
		if err == nil && slices.ContainsFunc(namespaces, func(ns fs.FileInfo) bool { return os.SameFile(ns, own) }) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// DeleteNamespace takes a namespace's name away, if there is one by that name.
func DeleteNamespace(name string) error {
	path, err := namedPath(name)
	if err != nil {
		return err
	}
	// After a crash the file may exist with nothing mounted on it. Remove reports any real trouble.
	_ = unix.Unmount(path, unix.MNT_DETACH)
	return ignoreMissing(os.Remove(path))
}

// Close lets go of the namespace. It may be called more than once.
func (ns *Namespace) Close() {
	ns.closed.Do(func() {
		ns.Netlink.Close()
		_ = ns.handle.Close()
	})
}

// Do calls fn on a thread that is inside the namespace. Sockets that fn opens stay in the namespace,
// but goroutines that it starts run outside. fn runs on another goroutine, so it must not call t.Fatal.
func (ns *Namespace) Do(fn func() error) error {
	return onSpareThread(func() error {
		if err := netns.Set(ns.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return fn()
	})
}

// Sysctl sets a parameter, named by its path below /proc/sys, such as "net/ipv4/tcp_sack".
func (ns *Namespace) Sysctl(name, value string) error {
	return ns.Do(func() error { return writeSysctl(name, value) })
}

// Path names the namespace to other programs, such as `nsenter --net=PATH`, until Close.
func (ns *Namespace) Path() string {
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(ns.handle))
}

func adopt(handle netns.NsHandle) (*Namespace, error) {
	ns := &Namespace{handle: handle}
	err := ns.Do(func() (err error) {
		ns.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		_ = handle.Close()
		return nil, err
	}
	return ns, nil
}

func (ns *Namespace) mountAt(path string) error {
	if err := os.MkdirAll(namedDir, 0o755); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o444)
	if err != nil {
		return err
	}
	_ = file.Close()
	if err := unix.Mount(fmt.Sprintf("/proc/self/fd/%d", int(ns.handle)), path, "", unix.MS_BIND, ""); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func namedPath(name string) (string, error) {
	if name == "" || name == "." || name == ".." || strings.Contains(name, "/") {
		return "", fmt.Errorf("%q cannot name a namespace", name)
	}
	return filepath.Join(namedDir, name), nil
}

// onSpareThread calls fn on a thread that ends with it, so that no other goroutine inherits the
// namespaces that fn enters.
func onSpareThread(fn func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- fn()
			return
		}
		// The main thread never ends, and /proc/self shows its namespaces. While we hold it, the
		// next goroutine gets another.
		done <- onSpareThread(fn)
		runtime.UnlockOSThread()
	}()
	return <-done
}

func writeSysctl(name, value string) error {
	return os.WriteFile(filepath.Join("/proc/sys", name), []byte(value), 0)
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
