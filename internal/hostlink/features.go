package hostlink

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// From the kernel's uapi/linux/netdev.h.
const (
	netdevGet         = 1
	netdevIfindex     = 1
	netdevXDPFeatures = 3

	actRedirect            = 1 << 1
	actRedirectTarget      = 1 << 2
	actZeroCopy            = 1 << 3
	actMultiBufferRedirect = 1 << 6
)

// Features is what an interface can do for XDP at present.
type Features struct {
	// Known is false before Linux 6.3, and then so is the rest.
	Known bool
	// Native says that the driver runs XDP, and can give frames to sockets.
	Native bool
	// RedirectTarget says that XDP can redirect to the interface, and
	// MultiBufferTarget that it can do so with a frame in several buffers.
	RedirectTarget, MultiBufferTarget bool
	ZeroCopy                          bool
}

// features must run inside Do.
func (h *Host) features(index int) (Features, error) {
	if h.netdev == nil {
		return Features{}, nil
	}
	request := nl.NewNetlinkRequest(int(h.netdev.ID), 0)
	request.AddRawData([]byte{netdevGet, byte(h.netdev.Version), 0, 0})
	request.AddRawData(nl.NewRtAttr(netdevIfindex, nl.Uint32Attr(uint32(index))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return Features{}, fmt.Errorf("read the XDP features: %w", err)
	}
	for _, reply := range replies {
		if _, features, ok := parseFeatures(reply); ok {
			return features, nil
		}
	}
	return Features{}, errors.New("the kernel's reply has no XDP features")
}

// parseFeatures reads a reply or notification of the netdev family.
func parseFeatures(message []byte) (index int, f Features, ok bool) {
	if len(message) < nl.SizeofGenlmsg {
		return 0, f, false
	}
	attrs, err := nl.ParseRouteAttrAsMap(message[nl.SizeofGenlmsg:])
	ifindex, flags := attrs[netdevIfindex].Value, attrs[netdevXDPFeatures].Value
	if err != nil || len(ifindex) != 4 || len(flags) != 8 {
		return 0, f, false
	}
	bits := binary.NativeEndian.Uint64(flags)
	return int(binary.NativeEndian.Uint32(ifindex)), Features{
		Known:             true,
		Native:            bits&actRedirect != 0,
		RedirectTarget:    bits&actRedirectTarget != 0,
		MultiBufferTarget: bits&actMultiBufferRedirect != 0,
		ZeroCopy:          bits&actZeroCopy != 0,
	}, true
}

// Redirects counts the frames that XDP has redirected to a veth and that
// reached its driver: Delivered to the peer, or Overflowed at the peer's ring.
type Redirects struct{ Delivered, Overflowed uint64 }

// statsBuffer is over a megabyte, of which a veth touches one page.
type statsBuffer struct {
	names  ethtool.EthtoolGStrings
	values ethtool.EthtoolStats
}

// VethRedirects reads a veth's counters. It may be called from any goroutine.
func (h *Host) VethRedirects(name string) (Redirects, error) {
	h.statsMu.Lock()
	defer h.statsMu.Unlock()
	if h.stats == nil {
		h.stats = new(statsBuffer)
	}
	stats, err := h.ethtool.StatsWithBuffer(name, &h.stats.names, &h.stats.values)
	var r Redirects
	for key, value := range stats {
		switch {
		case !strings.HasPrefix(key, "tx_queue_"):
		case strings.HasSuffix(key, "_xdp_xmit"):
			r.Delivered += value
		case strings.HasSuffix(key, "_xdp_xmit_errors"):
			r.Overflowed += value
		}
	}
	return r, err
}
