package hostlink

import "fmt"

// This file holds the conditions that the table of drivers is made of.

func firstOf(conditions ...condition) condition {
	return func(l Link) Objection {
		for _, check := range conditions {
			if check == nil {
				continue
			}
			if o := check(l); o.Stands() {
				return o
			}
		}
		return Objection{}
	}
}

func never(why string) condition { return func(Link) Objection { return Objection{Why: why} } }

func noNativeXDP(l Link) Objection { return Objection{Why: l.Driver + " has no native XDP"} }
func noZeroCopy(l Link) Objection  { return Objection{Why: l.Driver + " has no zero-copy mode"} }

func unknownDriver(l Link) Objection {
	return Objection{Why: l.Driver + " is not among the drivers that are known to take XDP redirects safely"}
}

func announcesNative(l Link) Objection {
	if l.Features.Known && !l.Features.Native {
		return noNativeXDP(l)
	}
	return Objection{}
}

func announcesZeroCopy(l Link) Objection {
	if l.Features.Known && !l.Features.ZeroCopy {
		return noZeroCopy(l)
	}
	return Objection{}
}

// announcesRedirects has no say before the program is attached: most drivers open their XDP rings only then.
func announcesRedirects(l Link) Objection {
	if l.Features.Known && l.HasProgram && !l.Features.RedirectTarget {
		return Objection{Why: l.Driver + " takes no XDP redirects at present"}
	}
	return Objection{}
}

func peerMustReceive(l Link) Objection {
	const needsGRO = "a veth takes XDP redirects only while its peer has GRO on"
	switch {
	case l.Features.RedirectTarget || l.peer.receives:
		return Objection{}
	case l.Features.Known:
		return l.atPeer(needsGRO+", and turned on while the link was up", "gro on")
	case l.peer.outOfReach:
		return Objection{Why: needsGRO + ", and before Linux 6.3 that shows only in the peer's namespace, which the switch cannot enter"}
	}
	return l.atPeer(needsGRO, "gro on")
}

// virtioNeedsItsQueues guards against a kernel panic. With more queues in use than CPUs, virtnet_xdp_xmit takes for
// granted that the last of them are XDP's own, and indexes past the end if it could not get any.
func virtioNeedsItsQueues(l Link) Objection {
	cpus := l.cpus.possible
	willGetQueues := !l.HasProgram && cpus > 0 && l.RxQueues+cpus <= l.MaxChannels
	if l.RxQueues <= max(cpus, 1) || l.ProgramQueues > 0 || willGetQueues {
		return Objection{}
	}
	return Objection{
		Why: fmt.Sprintf("a redirect would crash the kernel: virtio_net uses %d channels for %d CPUs, and has too few spare for XDP "+
			"(their number can change only while it is no port)", l.RxQueues, cpus),
		Command: setChannels(l, max(cpus, 1)),
	}
}

// channelForEachCPU is for drivers that choose the XDP ring by the CPU's number.
func channelForEachCPU(l Link) Objection {
	cpus := l.cpus.online
	switch {
	case cpus == 0:
		return Objection{Why: l.Driver + " needs a channel for each CPU to take XDP redirects, and /sys does not show the CPUs"}
	case l.TxQueues >= cpus:
		return Objection{}
	}
	o := Objection{Why: fmt.Sprintf("%s has %d channels, and would lose the redirects of CPUs %d to %d", l.Driver, l.TxQueues, l.TxQueues, cpus-1)}
	if cpus <= l.MaxChannels {
		o.Command = setChannels(l, cpus)
	}
	return o
}

func halfTheChannels(l Link) Objection {
	if 2*l.RxQueues <= l.MaxChannels {
		return Objection{}
	}
	o := Objection{Why: fmt.Sprintf("%s needs half of its %d channels free for native XDP", l.Driver, l.MaxChannels)}
	if l.MaxChannels > 1 {
		o.Command = setChannels(l, l.MaxChannels/2)
	}
	return o
}

func setChannels(l Link, count int) string {
	return fmt.Sprintf("ethtool -L %s combined %d", ShellWord(l.Name), count)
}

func mtuAtMost(limit int) condition {
	return func(l Link) Objection {
		if l.MTU <= limit {
			return Objection{}
		}
		return Objection{
			Why:     fmt.Sprintf("%s has native XDP only up to an MTU of %d", l.Driver, limit),
			Command: fmt.Sprintf("ip link set dev %s mtu %d", ShellWord(l.Name), limit),
		}
	}
}

func noVFs(l Link) Objection {
	if l.VFs == 0 {
		return Objection{}
	}
	return Objection{
		Why:     l.Driver + " has no native XDP while SR-IOV is on",
		Command: "echo 0 >" + ShellWord("/sys/class/net/"+l.Name+"/device/sriov_numvfs"),
	}
}

func noMerging(l Link) Objection {
	return l.objectTo(l.Driver+" has no native XDP while it merges frames", lro|hardwareGRO)
}
