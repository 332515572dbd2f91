package hostlink

import (
	"errors"
	"strings"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// offloads is a set of those offloads that matter to a switch.
type offloads uint16

const (
	lro offloads = 1 << iota
	hardwareGRO
	gro
	stripsVLAN
	stripsServiceVLAN
	filtersVLAN
	insertsVLAN
	sumsIPv4
	sumsIPv6
	sumsAnything
)

// offloadNames has the kernel's name for each offload, and the one that `ethtool -K` knows best.
var offloadNames = []struct {
	offloads
	kernel, ethtool string
}{
	{lro, "rx-lro", "lro"},
	{hardwareGRO, "rx-gro-hw", "rx-gro-hw"},
	{gro, "rx-gro", "gro"},
	{stripsVLAN, "rx-vlan-hw-parse", "rxvlan"},
	{stripsServiceVLAN, "rx-vlan-stag-hw-parse", "rx-vlan-stag-hw-parse"},
	{filtersVLAN, "rx-vlan-filter", "rx-vlan-filter"},
	{insertsVLAN, "tx-vlan-hw-insert", "txvlan"},
	{sumsIPv4, "tx-checksum-ipv4", "tx"},
	{sumsIPv6, "tx-checksum-ipv6", "tx"},
	{sumsAnything, "tx-checksum-ip-generic", "tx"},
}

// objectTo objects if any of some offloads is on, and gives the command for those that can be turned off.
func (l Link) objectTo(why string, unwanted offloads) Objection {
	if l.offloads&unwanted == 0 {
		return Objection{}
	}
	var settings []string
	for _, name := range offloadNames {
		if l.offloads&^l.fixedOffloads&unwanted&name.offloads != 0 {
			settings = append(settings, name.ethtool+" off")
		}
	}
	if len(settings) == 0 {
		return Objection{Why: why}
	}
	return Objection{Why: why, Command: "ethtool -K " + ShellWord(l.Name) + " " + strings.Join(settings, " ")}
}

// readOffloads asks in the calling thread's namespace, and finds none if the interface has gone. Package ethtool
// would allocate a megabyte for each call.
func (h *Host) readOffloads(name string) (active, fixed offloads) {
	type block struct{ available, _, active, _ uint32 }
	var features struct {
		command, size uint32
		blocks        [8]block
	}
	features.command, features.size = unix.ETHTOOL_GFEATURES, uint32(len(features.blocks))
	if askEthtool(name, unsafe.Pointer(&features)) != nil {
		return 0, 0
	}
	for _, name := range offloadNames {
		bit, known := h.offloadBits[name.kernel]
		if b := features.blocks[bit/32]; known && b.active>>(bit%32)&1 != 0 {
			active |= name.offloads
			if b.available>>(bit%32)&1 == 0 {
				fixed |= name.offloads
			}
		}
	}
	return active, fixed
}

func askEthtool(name string, command unsafe.Pointer) error {
	request := struct {
		name    [unix.IFNAMSIZ]byte
		command unsafe.Pointer
		_       [16]byte
	}{command: command}
	copy(request.name[:], name)
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

// HasGRO reports whether the kernel merges what the interface receives.
func (l Link) HasGRO() bool { return l.offloads&gro != 0 }

// SetGRO turns that on or off.
func (h *Host) SetGRO(index int, on bool) error {
	setting := struct{ command, on uint32 }{command: unix.ETHTOOL_SGRO}
	if on {
		setting.on = 1
	}
	return h.Do(func() error {
		link, err := netlink.LinkByIndex(index)
		if err == nil {
			err = askEthtool(link.Attrs().Name, unsafe.Pointer(&setting))
		}
		if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ENODEV) {
			return ErrNotFound
		}
		return err
	})
}

// ReachesHardware is false where frames stay socket buffers of this host, or go to a guest that is told their offloads.
func (l Link) ReachesHardware() bool { return l.Kind != "veth" && l.Driver != "tun" }

// SumsOnlyIP reports whether the card may finish a checksum only in a frame that it can parse. A stacked device
// claims any checksum, whatever the card beneath it can do.
func (l Link) SumsOnlyIP() bool {
	if l.Kind != "device" {
		return l.ReachesHardware() && l.offloads&(sumsIPv4|sumsIPv6|sumsAnything) != 0
	}
	return l.offloads&(sumsIPv4|sumsIPv6) != 0 && l.offloads&sumsAnything == 0
}
