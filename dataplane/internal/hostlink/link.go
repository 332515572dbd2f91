package hostlink

import (
	"errors"
	"fmt"
	"math"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ErrNotFound says that there is no such interface.
var ErrNotFound = errors.New("no such interface")

// Link is an interface at one moment.
type Link struct {
	Index int
	Name  string
	// Kind is "veth", "bridge" and so on, or "device" for hardware.
	Kind     string
	Ethernet bool
	MAC      [6]byte
	MTU      int
	// Up means administratively up, with a carrier.
	Up                 bool
	RxQueues, TxQueues int
	// HasProgram says that an XDP program is attached. Program is its id, or 0
	// if there are several.
	HasProgram bool
	Program    uint32
	Features   Features

	peerIndex, peerNamespace int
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
		l.Features, err = h.features(l.Index)
		return err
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
		MTU: attrs.MTU, Up: isUp(attrs.RawFlags), peerIndex: attrs.ParentIndex, peerNamespace: attrs.NetNsID,
	}
	copy(l.MAC[:], attrs.HardwareAddr)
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

// IsVirtual reports whether frames may reach the link without crossing a wire,
// and so with their checksums unfinished.
func (h *Host) IsVirtual(l Link) bool {
	if l.Kind != "device" {
		return true
	}
	driver, _ := h.ethtool.DriverName(l.Name) // these drivers all answer
	return driver == "virtio_net" || driver == "vif" || driver == "hv_netvsc" || driver == "vmxnet3"
}

// StripsVLANs reports whether hardware takes VLAN tags off before XDP sees them.
func (h *Host) StripsVLANs(l Link) bool {
	if l.Kind != "device" {
		return false
	}
	features, _ := h.ethtool.Features(l.Name) // no answer, no offloads
	return features["rx-vlan-hw-parse"] || features["rx-vlan-stag-hw-parse"]
}

// Peer names the other end of a veth, and says whether it is in another
// namespace. The name is empty if it cannot be found.
func (h *Host) Peer(l Link) (name string, elsewhere bool) {
	elsewhere = l.peerNamespace >= 0
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_ACK)
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(l.peerIndex)
	request.AddData(header)
	if elsewhere {
		request.AddData(nl.NewRtAttr(unix.IFLA_TARGET_NETNSID, nl.Uint32Attr(uint32(l.peerNamespace))))
	}
	_ = h.Do(func() error {
		replies, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
		if err != nil || len(replies) != 1 {
			return err
		}
		attrs, err := nl.ParseRouteAttrAsMap(replies[0][unix.SizeofIfInfomsg:])
		name = unix.ByteSliceToString(attrs[unix.IFLA_IFNAME].Value)
		return err
	})
	return name, elsewhere
}
