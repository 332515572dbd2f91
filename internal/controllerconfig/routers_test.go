package controllerconfig

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"pepswitch/controller"
	"pepswitch/internal/testenv"
)

func TestRoutersInTheFile(t *testing.T) {
	page, err := os.ReadFile(testenv.Root(t, "docs", "cores.md"))
	testenv.Check(t, err)
	_, documented, _ := strings.Cut(string(page), "```yaml\n")
	documented, _, _ = strings.Cut(documented, "```")
	file := "version: 1\nswitches: [{name: west, dpid: 1, clients: [{port: 1, gateways: [198.18.1.1/24]}]}]\n" + documented

	config, err := load(t, file)
	testenv.Check(t, err)
	got := config.Routers[0]
	want := controller.Router{
		Name: "north", Address: netip.MustParseAddr("192.0.2.1"), User: "pepswitch", PrivateKey: got.PrivateKey, HostKey: got.HostKey,
		SNMP: controller.SNMP{User: "pepswitch", Password: "a long secret"}, Links: []controller.RouterLink{{Interface: "eth1", Switch: "west", Port: 2}},
	}
	again, err := load(t, string(Format(config)))
	if diff := cmp.Diff(want, got, addresses) + cmp.Diff(config, again, addresses); diff != "" || err != nil {
		t.Error(err, diff)
	}

	more := func(n int) (entries string) {
		for i := range n {
			entries += fmt.Sprintf("  - {name: r%d, address: '2001:db8::%d', user: u, private_key: k, host_key: %s, snmp: {community: c}}\n", i, i, got.HostKey)
		}
		return "routers:\n" + entries
	}
	if _, err := load(t, strings.Replace(file, "routers:\n", more(255), 1)); err != nil {
		t.Error(err)
	}
	for _, c := range []struct{ old, new, want string }{
		{"routers:\n", more(256), "257 are more than the limit of 256"},
		{"labels: {first: 30000, last: 39999}", "", "routers: need a range of labels"},
		{"labels: {first: 30000, last: 39999}", "tag: vlan", "routers: need the mode pinned and the tag mpls"},
		{"name: north", "name: west", `:5: routers[0].name: "west" is taken`},
		{"192.0.2.1", "north.example", `:6: routers[0].address: "north.example" is not an IP address`},
		{"router_key", "BEGIN PRIVATE KEY secret", ":8: routers[0].private_key: needs the path"},
		{"ssh-ed25519 ", "secret", ":9: routers[0].host_key: needs the router's public key"},
		{"a long secret", "secret", ":10: routers[0].snmp: needs passwords of at least 8"},
		{"{user: pepswitch,", "{community: secret,", ":10: routers[0].snmp: needs either"},
		{"{user: pepswitch,", "{user: u, auth: secret,", ":10: routers[0].snmp.auth: is not sha"},
		{"{user: pepswitch, password: a long secret}", "secret", ":10: "},
		{"switch: west", "switch: up", `:12: routers[0].links[0]: no switch is named "up"`},
		{"port: 2", "port: 1", ":12: routers[0].links[0]: port 1 of west is a client port"},
	} {
		_, err := load(t, strings.Replace(file, c.old, c.new, 1))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("with %.40q: %v\nwant %s", c.new, err, c.want)
		}
	}
}
