package hostlink

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// ErrNotFound says that there is no such interface.
var ErrNotFound = errors.New("no such interface")

// Link is an interface at one moment.
type Link struct {
	Index int
	Name  string
	// Kind is "veth", "bridge" and so on, or "device" for hardware.
	Kind string
	// Driver is as `ethtool -i` gives it, or else Kind.
	Driver   string
	Ethernet bool
	MAC      [6]byte
	MTU      int
	// Up means administratively up, with a carrier.
	Up                 bool
	RxQueues, TxQueues int
	// MaxChannels is 0 if the driver does not count combined channels.
	MaxChannels int
	// ProgramQueues is how many of the queues the driver added for the XDP program. Only whoever attached that
	// can know, and sets it.
	ProgramQueues int
	VFs           int
	// HasProgram says that an XDP program is attached. Program is its id, or 0
	// if there are several.
	HasProgram bool
	Program    uint32
	Features   Features

	offloads, fixedOffloads offloads
	ownAddressOnly          bool
	// cpus is set for hardware, and peer for a veth.
	cpus cpuCounts
	peer peer
	// A VLAN device's parent, or a veth's peer. The namespace is -1 for the Host's own.
	linkedIndex, linkedNamespace int
}

// ByName returns an interface by its name or an alternative name.
func (h *Host) ByName(name string) (Link, error) {
	return h.describe(func() (netlink.Link, error) { return netlink.LinkByName(name) })
}

// ByIndex returns an interface by its index.
func (h *Host) ByIndex(index int) (Link, error) {
	return h.describe(func() (netlink.Link, error) { return netlink.LinkByIndex(index) })
}

func (h *Host) describe(get func() (netlink.Link, error)) (l Link, err error) {
	err = h.Do(func() error {
		found, err := get()
		if err != nil {
			return err
		}
		l = fromNetlink(found)
		if err := h.countQueues(&l, found.Attrs()); err != nil {
			return err
		}
		if l.Features, err = h.features(l.Index); err != nil {
			return err
		}
		driver, _ := h.ethtool.DriverName(l.Name) // not every driver answers
		l.Driver = cmp.Or(driver, l.Kind)
		l.offloads, l.fixedOffloads = h.readOffloads(l.Name)
		switch l.Kind {
		case "device":
			l.cpus = countCPUs()
		case "veth":
			l.peer = h.findPeer(l)
		}
		return nil
	})
	// The kernel answers ERANGE or EINVAL to a name that is too long or empty.
	var notFound netlink.LinkNotFoundError
	if errors.As(err, &notFound) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return l, ErrNotFound
	}
	return l, err
}

func fromNetlink(found netlink.Link) Link {
	attrs := found.Attrs()
	l := Link{
		Index: attrs.Index, Name: attrs.Name, Kind: found.Type(), Ethernet: attrs.EncapType == "ether",
		MTU: attrs.MTU, Up: isUp(attrs.RawFlags), VFs: len(attrs.Vfs), linkedIndex: attrs.ParentIndex, linkedNamespace: attrs.NetNsID,
	}
	copy(l.MAC[:], attrs.HardwareAddr)
	switch kind := found.(type) {
	case *netlink.Macvlan:
		l.ownAddressOnly = kind.Mode != netlink.MACVLAN_MODE_PASSTHRU && kind.Mode != netlink.MACVLAN_MODE_SOURCE
	case *netlink.IPVlan:
		l.ownAddressOnly = true
	}
	if attrs.Xdp != nil {
		l.HasProgram, l.Program = attrs.Xdp.Attached, attrs.Xdp.ProgId
	}
	return l
}

func isUp(flags uint32) bool { return flags&unix.IFF_UP != 0 && flags&unix.IFF_LOWER_UP != 0 }

// countQueues finds the queues in use. rtnetlink gives only how many were allocated.
func (h *Host) countQueues(l *Link, attrs *netlink.LinkAttrs) error {
	channels, err := h.ethtool.GetChannels(l.Name)
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		l.RxQueues, l.TxQueues = attrs.NumRxQueues, attrs.NumTxQueues
	case err != nil:
		return fmt.Errorf("count the queues: %w", err)
	default:
		l.RxQueues = int(channels.RxCount + channels.CombinedCount)
		l.TxQueues = int(channels.TxCount + channels.CombinedCount)
		l.MaxChannels = int(channels.MaxCombined)
	}
	l.RxQueues, l.TxQueues = max(1, l.RxQueues), max(1, l.TxQueues)
	return nil
}

// SpeedMbps returns the link's speed, or 0 if it is unknown.
func (h *Host) SpeedMbps(l Link) uint32 {
	// GetLinkSettings would print warnings of its own.
	speed, err := h.ethtool.CmdGet(new(ethtool.EthtoolCmd), l.Name)
	if err != nil || speed == math.MaxUint32 {
		return 0
	}
	return speed
}

// cpuCounts holds one more than the highest number of a CPU that runs, and of one that could be added. Each is 0 if
// it is unknown.
type cpuCounts struct{ online, possible int }

func countCPUs() cpuCounts {
	count := func(list string) int {
		text, _ := os.ReadFile("/sys/devices/system/cpu/" + list) // such as 0-3,8-11
		ranges := strings.TrimSpace(string(text))
		last, err := strconv.Atoi(ranges[strings.LastIndexAny(ranges, ",-")+1:])
		if err != nil {
			return 0
		}
		return last + 1
	}
	return cpuCounts{online: count("online"), possible: count("possible")}
}
