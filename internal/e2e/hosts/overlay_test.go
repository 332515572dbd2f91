package hosts

import (
	"fmt"
	"net/netip"
	"os/exec"
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func TestHostsOverlaysNeedNoChange(t *testing.T) {
	ip := testenv.NeedTool(t, "ip")
	for _, checksum := range []string{"udpcsum", "noudpcsum"} {
		t.Run(checksum, func(t *testing.T) {
			onPaths(t, func(t *testing.T, p path) {
				r := startRig(t, p, netlab.VethOptions{})
				hosts := []*host{r.left, r.right}
				for i, h := range hosts {
					_, err := h.Output(exec.Command(ip, "link", "add", "overlay", "up", "type", "vxlan", "id", "7", "dstport", "4789",
						"remote", hosts[1-i].addresses[ipv4].String(), "dev", "eth0", checksum))
					testenv.Check(t, err)
				}
				for i, h := range hosts {
					h.addresses = [2]netip.Addr{netip.MustParseAddr(fmt.Sprint("198.19.0.", i+1)), netip.MustParseAddr(fmt.Sprint("2001:db8:7::", i+1))}
					testenv.Check(t, h.AddAddress("overlay", netip.PrefixFrom(h.addresses[ipv4], 24), netip.PrefixFrom(h.addresses[ipv6], 64)))
				}
				for family := range udpOverhead {
					r.streamTCP(family, 2<<20)
					r.exchangeUDP(family, 1, 100, 1000)
				}
			}, tcPath)
		})
	}
}
