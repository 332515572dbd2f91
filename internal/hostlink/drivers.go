package hostlink

import (
	"cmp"
	"fmt"
)

// A Verdict says how a switch may use an interface. Each Objection is the zero value where the thing is allowed.
type Verdict struct {
	// XDP is against choosing that hook over tc. It is set whenever Redirects is.
	XDP Objection
	// Native is against running XDP in the driver. Generic XDP works on any interface.
	Native Objection
	// Redirects is against sending frames out of the interface by XDP. It is set whenever Native is.
	Redirects Objection
	// ZeroCopy is against AF_XDP's zero-copy mode, where the user asks for that. It is set whenever Native is.
	ZeroCopy Objection
	// LLDPByStack says that LLDP leaves only if it is sent through the network stack.
	LLDPByStack bool
}

// A driver is a row of the table: what its source shows beyond the features that it announces.
type driver struct {
	// Each condition may be nil, and then allows everything.
	native, redirects, zeroCopy condition
	// hiddenCause may make native XDP fail though no condition foresees it.
	hiddenCause string
	lldpByStack bool
	// unfinishedChecksums says that frames may arrive without having crossed a wire.
	unfinishedChecksums bool
}

type condition func(Link) Objection

// drivers comes from the source of Linux 6.1 and 6.12. docs/hosts.md says which rows were also run.
var drivers = map[string]driver{
	"veth":       {redirects: peerMustReceive, zeroCopy: noZeroCopy},
	"tun":        {zeroCopy: noZeroCopy},
	"virtio_net": {redirects: virtioNeedsItsQueues, unfinishedChecksums: true},
	"bonding":    {native: never("in native XDP a bond's frames belong to its members, and would never reach the bond's sockets")},
	"hv_netvsc": {
		native:              never("in native XDP the frames of an accelerating VF would never reach this interface's sockets"),
		unfinishedChecksums: true,
	},
	"e1000e": {native: noNativeXDP},
	"igb":    {},
	"igc":    {},
	"ixgbe":  {native: firstOf(noVFs, noMerging, mtuAtMost(3050)), hiddenCause: "ixgbe also refuses native XDP while DCB is on"},
	"i40e":   {redirects: channelForEachCPU},
	"ice": {
		redirects:   never("ice drops LLDP that leaves by XDP, and reports redirected frames as a zero-copy socket's own"),
		lldpByStack: true,
	},
	"mlx5_core": {native: noMerging, redirects: channelForEachCPU},
	"ena":       {native: firstOf(mtuAtMost(3498), halfTheChannels)},
	"vif":       {redirects: unknownDriver, unfinishedChecksums: true},
	"vmxnet3":   {redirects: unknownDriver, unfinishedChecksums: true},
}

func driverOf(l Link) driver {
	d, known := drivers[l.Driver]
	switch {
	case known:
		return d
	case l.Kind == "device":
		return driver{redirects: unknownDriver}
	}
	return driver{native: noNativeXDP} // a VLAN device, a bridge, a macvlan, a tunnel
}

// Judge applies the table of drivers to an interface, with or without the switch's program on it.
func Judge(l Link) Verdict {
	d := driverOf(l)
	v := Verdict{Native: firstOf(announcesNative, d.native)(l), LLDPByStack: d.lldpByStack}
	v.Redirects = cmp.Or(v.Native, firstOf(d.redirects, announcesRedirects)(l))
	v.ZeroCopy = cmp.Or(v.Native, firstOf(d.zeroCopy, announcesZeroCopy)(l))
	if v.XDP = v.Redirects; !l.ReachesHardware() {
		v.XDP = Objection{Why: "the frames of a veth or a tap are socket buffers already"}
	}
	return v
}

// ExplainRefusal words the error of a native attach that Judge allowed.
func ExplainRefusal(l Link, err error) Objection {
	why := fmt.Sprintf("%s refused native XDP (%v)", l.Driver, err)
	if cause := driverOf(l).hiddenCause; cause != "" {
		why += "; " + cause
	}
	return Objection{Why: why}
}

// UnfinishedChecksums reports whether frames may reach the link without crossing a wire, and so with their
// checksums left to an offload.
func (l Link) UnfinishedChecksums() bool {
	return l.Kind != "device" || driverOf(l).unfinishedChecksums
}
