package hostlink

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A peer is the other end of a veth.
type peer struct {
	name string // empty if it cannot be found
	// receives says that it takes XDP frames, and outOfReach that this is unknown. Both are set only on a kernel
	// that announces no features.
	receives, outOfReach bool
	// hidesTags says that it has a VLAN device, whose tags it may leave to an offload.
	hidesTags bool
}

// atPeer is an objection that `ethtool -K` mends at the other end of a veth.
func (l Link) atPeer(why, settings string) Objection {
	return Objection{Why: why, Command: "ethtool -K " + ShellWord(cmp.Or(l.peer.name, "PEER")) + " " + settings, AtPeer: l.linkedNamespace >= 0}
}

// findPeer must run inside Do.
func (h *Host) findPeer(l Link) (p peer) {
	found := linksAtPeer(l, l.linkedIndex, "")
	if len(found) != 1 {
		return p
	}
	attrs := found[0].Attrs()
	p.name = attrs.Name
	runsXDP := attrs.Xdp != nil && attrs.Xdp.AttachMode == nl.XDP_ATTACHED_DRV
	hasVLAN := vlansExist() && slices.ContainsFunc(linksAtPeer(l, 0, "vlan"), func(vlan netlink.Link) bool {
		return vlan.Type() == "vlan" && vlan.Attrs().ParentIndex == attrs.Index
	})
	var active offloads
	reached := (hasVLAN || !l.Features.Known && !runsXDP) && h.inPeerNamespace(l, func() { active, _ = h.readOffloads(p.name) })
	if !l.Features.Known {
		p.receives, p.outOfReach = runsXDP || active&gro != 0, !runsXDP && !reached
	}
	p.hidesTags = hasVLAN && (!reached || active&insertsVLAN != 0)
	return p
}

// vlansExist spares a dump of the peer's namespace on a machine that has not even loaded the VLAN module.
func vlansExist() bool {
	_, err := os.Stat("/proc/net/vlan")
	return err == nil
}

// linksAtPeer returns one link of the peer's namespace, or with index 0 all those of a kind.
func linksAtPeer(l Link, index int, kind string) (links []netlink.Link) {
	flags := unix.NLM_F_ACK
	if kind != "" {
		flags = unix.NLM_F_DUMP
	}
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, flags)
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	request.AddData(header)
	if l.linkedNamespace >= 0 {
		request.AddData(nl.NewRtAttr(unix.IFLA_TARGET_NETNSID, nl.Uint32Attr(uint32(l.linkedNamespace))))
	}
	if kind != "" {
		info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
		info.AddRtAttr(unix.IFLA_INFO_KIND, nl.ZeroTerminated(kind))
		request.AddData(info)
	}
	replies, _ := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK) // the peer may be going, or not ours to see
	for _, reply := range replies {
		if link, err := netlink.LinkDeserialize(nil, reply); err == nil {
			links = append(links, link)
		}
	}
	return links
}

// inPeerNamespace calls fn there, and reports whether it could. It must run inside Do. No handle is kept,
// since that would keep a dead container's namespace alive.
func (h *Host) inPeerNamespace(l Link, fn func()) bool {
	if l.linkedNamespace < 0 {
		fn()
		return true
	}
	enter := func(path string) bool {
		namespace, err := netns.GetFromPath(path)
		if err != nil {
			return false
		}
		defer namespace.Close()
		id, err := netlink.GetNetNsIdByFd(int(namespace))
		return err == nil && id == l.linkedNamespace && inNamespace(namespace, func() error { fn(); return nil }) == nil
	}
	if path, known := h.namespaces.Load(l.linkedNamespace); known && enter(path.(string)) {
		return true
	}
	for _, path := range namespacePaths() {
		if enter(path) {
			h.namespaces.Store(l.linkedNamespace, path)
			return true
		}
	}
	return false
}

// namespacePaths lists the named namespaces, those of processes, and those that only this process or its parent holds.
func namespacePaths() []string {
	paths, _ := filepath.Glob("/run/netns/*") // the patterns are well formed
	seen := map[string]bool{}
	for _, pattern := range []string{"/proc/[0-9]*/ns/net", "/proc/self/fd/*", fmt.Sprintf("/proc/%d/fd/*", os.Getppid())} {
		links, _ := filepath.Glob(pattern)
		for _, path := range links {
			if target, _ := os.Readlink(path); strings.HasPrefix(target, "net:[") && !seen[target] {
				paths, seen[target] = append(paths, path), true
			}
		}
	}
	return paths
}
