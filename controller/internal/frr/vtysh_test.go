package frr

import (
	"bufio"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestEndlessOutputIsRefused(t *testing.T) {
	lines := strings.Repeat(strings.Repeat("x", 1023)+"\n", maxOutput/1024+1)
	v := &vtysh{in: io.Discard, out: bufio.NewScanner(strings.NewReader(lines + endMark + "\n"))}
	if _, err := v.exchange(nil); err == nil || !strings.Contains(err.Error(), "limit of 16 MiB") {
		t.Error(err)
	}
}

func TestNextHops(t *testing.T) {
	for own, want := range map[string]string{
		"198.19.0.5/30": "198.19.0.6", "198.19.0.6/30": "198.19.0.5", "198.19.0.4/31": "198.19.0.5", "198.19.0.7/31": "198.19.0.6",
		"198.19.0.5/24": "invalid IP", "2001:db8::1/30": "invalid IP", "198.19.0.5/30\nend": "invalid IP",
	} {
		shown := shownInterface{Index: 2, HardwareAddress: "02:00:00:00:00:01", IPAddresses: []struct{ Address string }{{own}}}
		if i, _ := shown.parse("eth1"); i.NextHop.String() != want {
			t.Errorf("%q has the next hop %v, want %s", own, i.NextHop, want)
		}
	}
}

func TestPlan(t *testing.T) {
	up, down := netip.MustParseAddr("198.19.0.2"), netip.MustParseAddr("198.19.0.6")
	seen := survey{
		interfaces: []Interface{{Name: "a\nend", Index: 1, Up: true, NextHop: up}, {Index: 2, NextHop: down}},
		lsps: map[uint32][]nextHop{
			20: {{OutLabel: 20, Nexthop: up, Installed: true}},
			21: {{OutLabel: 21, Nexthop: up}},
			22: {{OutLabel: 22, Nexthop: down}},
			23: {{OutLabel: 99, Nexthop: up, Installed: true}},
			24: {{OutLabel: 24, Nexthop: up, Installed: true}},
		},
	}
	commands, unsettled := seen.plan(map[uint32]uint32{20: 1, 21: 1, 22: 2, 23: 1, 25: 7})
	slices.Sort(commands[:2])
	if want := []string{"no mpls lsp 23", "no mpls lsp 24", "mpls lsp 23 198.19.0.2 23"}; !slices.Equal(commands, want) {
		t.Errorf("got %q, want %q", commands, want)
	}
	if slices.Sort(unsettled); !slices.Equal(slices.Compact(unsettled), []uint32{21, 23, 24}) {
		t.Errorf("unsettled: %v", unsettled)
	}
}
