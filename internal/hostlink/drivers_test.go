package hostlink

import (
	"strings"
	"testing"
)

func nic(driver string, channels, maxChannels, cpus int, changes ...func(*Link)) Link {
	l := Link{
		Name: "eth1", Kind: "device", Driver: driver, MTU: 1500,
		RxQueues: channels, TxQueues: channels, MaxChannels: maxChannels, cpus: cpuCounts{online: cpus, possible: cpus},
	}
	for _, change := range changes {
		change(&l)
	}
	return l
}

func TestVerdicts(t *testing.T) {
	attached := func(l *Link) { l.HasProgram = true }
	announces := func(f Features) func(*Link) { return func(l *Link) { l.Features, l.Features.Known = f, true } }
	for _, test := range []struct {
		name string
		link Link
		// Each is a part of the objection, or empty for none.
		native, redirects string
	}{
		{"virtio, one queue", nic("virtio_net", 1, 1, 2), "", ""},
		{"virtio, a queue for each CPU", nic("virtio_net", 8, 8, 8, attached), "", ""},
		{"virtio, enough spare", nic("virtio_net", 4, 6, 2), "", ""},
		{"virtio, one too few spare", nic("virtio_net", 4, 5, 2), "", "`ethtool -L eth1 combined 2`"},
		{"virtio, with XDP's queues", nic("virtio_net", 4, 4, 2, attached, func(l *Link) { l.ProgramQueues = 2 }), "", ""},
		{"virtio, without them", nic("virtio_net", 4, 8, 2, attached), "", "crash"},
		{"virtio, CPUs unknown", nic("virtio_net", 2, 8, 0), "", "crash"},
		{"mlx5, a channel each", nic("mlx5_core", 8, 63, 8), "", ""},
		{"mlx5, one short", nic("mlx5_core", 7, 63, 8), "", "`ethtool -L eth1 combined 8`"},
		{"mlx5, merging", nic("mlx5_core", 8, 63, 8, func(l *Link) { l.offloads = hardwareGRO | gro }), "`ethtool -K eth1 rx-gro-hw off`", "merges"},
		{"i40e, too many CPUs", nic("i40e", 64, 64, 128), "", "CPUs 64 to 127"},
		{"ice", nic("ice", 8, 8, 8), "", "LLDP"},
		{"ixgbe", nic("ixgbe", 4, 63, 8), "", ""},
		{"ixgbe, LRO", nic("ixgbe", 8, 63, 8, func(l *Link) { l.offloads = lro }), "lro off", "lro off"},
		{"ixgbe, SR-IOV", nic("ixgbe", 8, 63, 8, func(l *Link) { l.VFs = 2 }), "sriov_numvfs", "SR-IOV"},
		{"ixgbe, jumbo", nic("ixgbe", 8, 63, 8, func(l *Link) { l.MTU = 3051 }), "mtu 3050", "MTU"},
		{"ena", nic("ena", 4, 8, 8, func(l *Link) { l.MTU = 3498 }), "", ""},
		{"ena, as delivered", nic("ena", 8, 8, 8, func(l *Link) { l.MTU = 9001 }), "mtu 3498", "MTU"},
		{"ena, all channels", nic("ena", 5, 8, 8), "combined 4", "half"},
		{"unknown", nic("novel", 8, 8, 8, attached, announces(Features{Native: true, RedirectTarget: true})), "", "not among"},
		{"no XDP", nic("r8169", 1, 0, 8, announces(Features{})), "no native XDP", "no native XDP"},
		{"rings not open yet", nic("igb", 4, 4, 8, announces(Features{Native: true})), "", ""},
		{"rings not opened", nic("igb", 4, 4, 8, attached, announces(Features{Native: true})), "", "at present"},
		{"bond", Link{Kind: "bond", Driver: "bonding", Features: Features{Known: true, Native: true}}, "members", "members"},
		{"VLAN device", Link{Kind: "vlan", Driver: "802.1Q VLAN Support"}, "no native XDP", "no native XDP"},
		{"old veth", Link{Kind: "veth", Driver: "veth", peer: peer{receives: true}}, "", ""},
		{"old veth, no GRO", Link{Kind: "veth", Driver: "veth", peer: peer{name: "h1"}}, "", "`ethtool -K h1 gro on` in the peer's"},
		{"old veth, peer hidden", Link{Kind: "veth", Driver: "veth", peer: peer{outOfReach: true}}, "", "cannot enter"},
	} {
		v := Judge(test.link)
		for _, c := range []struct {
			got  Objection
			want string
		}{{v.Native, test.native}, {v.Redirects, test.redirects}} {
			if c.got.Stands() != (c.want != "") || !strings.Contains(c.got.String(), c.want) {
				t.Errorf("%s: got %q, want %q", test.name, c.got, c.want)
			}
		}
		if v.Native.Stands() && !v.ZeroCopy.Stands() {
			t.Errorf("%s: zero-copy is allowed without native XDP", test.name)
		}
	}
}

func TestHazardsOfANIC(t *testing.T) {
	all := func(l *Link) { l.offloads, l.fixedOffloads = lro|gro|stripsVLAN|filtersVLAN, filtersVLAN }
	for native, want := range map[bool]string{true: "ethtool -K eth1 lro off;ethtool -K eth1 rxvlan off;", false: "ethtool -K eth1 rxvlan off;"} {
		got := ""
		for _, hazard := range new(Host).XDPHazards(nic("ice", 1, 1, 1, all), native) {
			got += hazard.Command + ";"
		}
		if got != want {
			t.Errorf("native %t: got %q, want %q", native, got, want)
		}
	}
}

func TestNamesInCommandsAreQuoted(t *testing.T) {
	for name, want := range map[string]string{"eth0.1": "eth0.1", "a;reboot": "'a;reboot'", "$(x)": "'$(x)'", "it's": `'it'\''s'`} {
		if got := ShellWord(name); got != want {
			t.Errorf("%s became %s, want %s", name, got, want)
		}
	}
}
