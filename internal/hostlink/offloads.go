package hostlink

import (
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// offloads is a set of those offloads that matter to a switch.
type offloads uint8

const (
	lro offloads = 1 << iota
	hardwareGRO
	gro
	stripsVLAN
	stripsServiceVLAN
	filtersVLAN
	insertsVLAN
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
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&features)}
	copy(request.name[:], name)

	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, 0
	}
	defer unix.Close(fd)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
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
