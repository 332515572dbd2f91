package hostlink

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// Hazards lists what keeps frames from an interface on any hook.
func (l Link) Hazards() []Objection {
	if !l.ownAddressOnly {
		return nil
	}
	return []Objection{{Why: "this " + l.Kind + " receives only broadcasts and frames for its own address, even when promiscuous; " +
		"use a veth, or a macvlan in passthru mode"}}
}

// XDPHazards lists the offloads that spoil an interface's frames before native or generic XDP sees them.
func (h *Host) XDPHazards(l Link, native bool) []Objection {
	found := ownHazards(l, native)
	if l.Kind != "device" && l.Kind != "veth" {
		found = append(found, h.hazardsBeneath(l, true, deepestStack)...)
	}
	return slices.DeleteFunc(found, func(o Objection) bool { return !o.Stands() })
}

func ownHazards(l Link, native bool) (found []Objection) {
	switch l.Kind {
	case "veth":
		if !native {
			found = append(found, l.mergedByPeer())
		}
		if l.peer.hidesTags {
			found = append(found, l.atPeer("the peer has a VLAN device whose tags travel beside the frames, so XDP takes those for untagged", "txvlan off"))
		}
	case "tuntap":
		if l.offloads&sumsAnything != 0 {
			found = append(found, Objection{Why: "the tap's guest has offloads, and XDP drops the frames that its TSO has merged; use the tc hook"})
		}
	case "device":
		// Generic XDP turns merging off by itself, and so does virtio_net.
		if native && l.Driver != "virtio_net" {
			found = append(found, l.objectTo("the NIC merges frames", lro|hardwareGRO))
		}
		found = append(found, l.hidesVLANs())
	}
	return found
}

func (l Link) mergedByPeer() Objection {
	return l.atPeer("in generic XDP, frames merged by TSO or GSO are dropped", "tso off gso off tx-udp-segmentation off")
}

func (l Link) hidesVLANs() Objection {
	// A filter that cannot be turned off yields to promiscuous mode.
	return l.objectTo(l.Name+" strips or filters VLAN tags before XDP sees them", stripsVLAN|stripsServiceVLAN|filtersVLAN&^l.fixedOffloads)
}

// deepestStack is the kernel's limit. It ends the walk where two devices name each other as parent.
const deepestStack = 8

// hazardsBeneath looks at the devices that a stacked one gets its frames from.
func (h *Host) hazardsBeneath(upper Link, tagsMatter bool, depth int) (found []Objection) {
	if depth == 0 {
		return nil
	}
	tagsMatter = tagsMatter && upper.Kind != "vlan" // the tag that a NIC strips is the VLAN device's own
	for _, l := range h.beneath(upper) {
		found = append(found, l.objectTo("in generic XDP, frames that "+l.Name+" has merged are dropped", lro|hardwareGRO|gro))
		switch {
		case l.Kind == "veth":
			found = append(found, l.mergedByPeer())
		case l.Kind != "device":
			found = append(found, h.hazardsBeneath(l, tagsMatter, depth-1)...)
		case tagsMatter:
			found = append(found, l.hidesVLANs())
		}
	}
	return found
}

// beneath returns a device's parent and members, as far as they are in the Host's namespace.
func (h *Host) beneath(upper Link) (lower []Link) {
	var all []netlink.Link
	_ = h.Do(func() (err error) { all, err = netlink.LinkList(); return err }) // no list, no advice
	for _, found := range all {
		attrs := found.Attrs()
		isParent := attrs.Index == upper.linkedIndex && upper.linkedNamespace < 0 && attrs.Index != upper.Index
		if !isParent && attrs.MasterIndex != upper.Index {
			continue
		}
		if l, err := h.ByIndex(attrs.Index); err == nil {
			lower = append(lower, l)
		}
	}
	return lower
}
