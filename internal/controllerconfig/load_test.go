package controllerconfig

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding/unicode"

	"pepswitch/controller"
	"pepswitch/internal/testenv"
)

var addresses = cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})

func load(t testing.TB, content string) (controller.Config, error) {
	path := filepath.Join(t.TempDir(), "c.yaml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

func example(t testing.TB) string {
	content, err := os.ReadFile(testenv.Root(t, "examples", "controller.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func TestExampleHoweverItIsSaved(t *testing.T) {
	prefixes := func(a, b string) []netip.Prefix {
		return []netip.Prefix{netip.MustParsePrefix(a), netip.MustParsePrefix(b)}
	}
	want := controller.Config{
		Mode: controller.Pinned, Listen: "tcp:127.0.0.1:6653", View: "127.0.0.1:8653", IdleTimeout: 10 * time.Second, PollInterval: time.Second,
		Thresholds: controller.Thresholds{Warning: 0.4, Congestion: 0.9}, Metrics: controller.Metrics{Normal: 1, Warning: 1000, Congestion: 65535},
		Switches: []controller.Switch{
			{Name: "west", DPID: 1, Clients: []controller.ClientPort{{
				Port: 1, Gateways: prefixes("198.18.1.1/24", "2001:db8:1::1/64"),
				Hosts: []netip.Addr{netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("2001:db8:1::2")},
			}}},
			{Name: "east", DPID: 2, Clients: []controller.ClientPort{{Port: 1, Gateways: prefixes("198.18.2.1/24", "2001:db8:2::1/64")}}},
			{Name: "north", DPID: 3}, {Name: "south", DPID: 4},
		},
		Links: []controller.Link{
			{A: "west", B: "north", Mbps: 100}, {A: "west", B: "south", Mbps: 100}, {A: "north", B: "east", Mbps: 100}, {A: "south", B: "east", Mbps: 100},
		},
		Classes: []controller.Class{{Name: "voice", DSCP: new(uint8(46))}, {Name: "dns", Protocol: 17, Port: 53}},
	}
	clean := example(t)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for name, content := range map[string]string{
		"clean":        clean,
		"BOM and CRLF": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n\r\n"),
		"UTF-16":       utf16,
		"other spellings": strings.NewReplacer("mode: pinned", "Mode: PINNED", "idle_timeout: 10s", "Idle-Timeout: 10", "udp", "UDP", "dscp: 46", "dscp: EF",
			"0x3", "00:00:00:00:00:00:00:03", "0x4", "0000000000000004", "db8", "DB8").Replace(clean),
		"formatted": string(Format(want)),
	} {
		got, err := load(t, content)
		if diff := cmp.Diff(want, got, addresses); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", name, err, diff)
		}
	}
}

func TestDSCPNames(t *testing.T) {
	for name, want := range map[string]dscp{"EF": 46, "af11": 10, "AF41": 34, "AF43": 38, "CS0": 0, "cs7": 56, "0x2e": 46, "010": 10} {
		var got dscp
		if err := got.UnmarshalText([]byte(name)); err != nil || got != want {
			t.Errorf("%s is %d, %v; want %d", name, got, err, want)
		}
	}
}

func TestNamesStayText(t *testing.T) {
	want, _ := load(t, example(t))
	want.Links, want.TreesPerRound = nil, 7
	for i, name := range []string{"null", "a: [b] #c", "*x &y", " 010 \"Łódź\""} {
		want.Switches[i].Name = name
	}
	got, err := load(t, string(Format(want)))
	if diff := cmp.Diff(want, got, addresses); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{"version: 1", "version: 2", `:3: version: this program reads files that say "version: 1"`},
		{"mode: pinned", "mode: fast", `:6: mode: "fast" is not pinned, reactive or ecmp`},
		{"mode: pinned", "tag: gre", `:6: tag: "gre" is not mpls or vlan`},
		{"mode: pinned", "mode: ecmp\ntag: VLAN", ":7: tag: vlan needs the mode pinned"},
		{"mode: pinned", "tag: vlan\nlabels: {first: 100, last: 4095}", ":7: labels: need 2 <= first <= last <= 4094"},
		{"mode: pinned", "labels: {first: 100, last: 110}", ":6: labels: 100 to 110 are too few: two for each PE and class make 12"},
		{"tcp:127.0.0.1:6653", "tcp:127.0.0.1", `:7: listen: "tcp:127.0.0.1" is not`},
		{"tcp:127.0.0.1:6653", "ssl:127.0.0.1:6653", ":7: listen: ssl: needs all of private_key, certificate and ca_cert"},
		{"poll_interval: 1s", "ca_cert: ca.pem", `:7: listen: "tcp:127.0.0.1:6653" has no TLS`},
		{"dpid: 0x3", "dpid: 0x3, addresses: 224.0.0.1", ":26: switches[2].addresses[0]: 224.0.0.1 is not a unicast address"},
		{"dpid: 0x3", "dpid: 0x3, clients: {port: 1, gateways: 198.19.0.1/24, routes_file: none}", ":26: switches[2].clients[0].routes_file: open "},
		{"127.0.0.1:8653", "localhost:65536", `:8: view: "localhost:65536" is not`},
		{"10s", "1500ms", ":9: idle_timeout: 1.5s is not a whole number"},
		{"10s", "3601", ":9: idle_timeout: 1h0m1s is not"},
		{"10s", "0", `:9: idle_timeout: "0" is not a time above zero`},
		{"interval: 1s", "interval: 49ms", ":10: poll_interval: 49ms is not between"},
		{"poll_interval: 1s", "trees_per_round: 0", `:10: trees_per_round: "0" is not a whole number above zero`},
		{"0.9", "90", ":11: thresholds: need 0 < warning < congestion <= 1"},
		{"normal: 1", "normal: 0", ":12: metrics.normal: cannot be 0"},
		{"65535", "999", ":12: metrics: need normal <= warning <= congestion"},
		{"dpid: 0x2", "dpid: 0x1", `:22: switches[1].dpid: 0x1 already belongs to "west"`},
		{"dpid: 0x2", "dpid: east", `:22: switches[1].dpid: "east" is not a hexadecimal`},
		{", dpid: 0x3", "", `:26: switches[2]: "north" needs a dpid`},
		{"name: south", "name: north", `:27: switches[3].name: "north" is taken`},
		{"name: south", `name: "a\eb"`, `:27: switches[3].name: "a\x1bb" is not printable`},
		{"name: south", "name: " + strings.Repeat("é", 65), ":27: switches[3].name: is longer than 64"},
		{"198.18.2.1/24", "198.18.2.0/24", ":25: switches[1].clients[0].gateways[0]: 198.18.2.0/24 is a network: give the gateway's own address, such as 198.18.2.1/24"},
		{"198.18.2.1/24", "198.18.2.1", `:25: switches[1].clients[0].gateways[0]: "198.18.2.1" is not an address with`},
		{"198.18.2.1/24", "198.18.2.1/16", ":25: switches[1].clients[0].gateways[0]: 198.18.2.1/16 overlaps 198.18.1.1/24"},
		{"198.18.1.2,", "198.18.9.2,", ":20: switches[0].clients[0].hosts[0]: 198.18.9.2 is not a host"},
		{"198.18.1.2,", "198.18.1.255,", ":20: switches[0].clients[0].hosts[0]: 198.18.1.255 is not a host"},
		{"[south, east]", "[south, up]", `:34: links[3]: no switch is named "up"`},
		{"[south, east]", "[south]", ":34: links[3]: needs two switches"},
		{"[south, east]", "[south, west]", `:34: links[3]: "south" and "west" are listed twice`},
		{"dscp: 46", "dscp: 64", `:38: dscp: "64" is not a number from 0 to 63`},
		{"dscp: 46", "dscp: AF51", `:38: dscp: "AF51" is not a number from 0 to 63, or a name`},
		{"dscp: 46", "protocol: udp, dscp: ", ":38: dscp has no value"},
		{"udp", `""`, ":39: protocol has no value"},
		{"port: 53", "port: ~", ":39: port has no value"},
		{", dscp: 46", "", `:38: classes[0]: "voice" needs a dscp, a protocol or a port`},
		{"udp", "icmp", ":39: classes[1].port: protocol 1 has no ports"},
		{"gateways: [198.18.2", "gateway: [198.18.2", `:25: unknown key "gateway"`},
	} {
		if _, err := load(t, strings.Replace(example(t), c.old, c.new, 1)); err == nil || !strings.Contains(err.Error(), "c.yaml"+c.want) {
			t.Errorf("with %q: %v\nwant %s", c.new, err, c.want)
		}
	}
}

func TestLimits(t *testing.T) {
	if !testenv.UnderCap(t, 200, 20*time.Second) {
		return
	}
	const head = "version: 1\nswitches:\n- name: pe\n  dpid: ffffff\n  clients:\n  - port: 1\n    gateways:\n    - 2001:db8::1/64\n"
	for _, c := range []struct {
		key, item string
		room      int
	}{
		{"", "- {name: p%d, dpid: %[1]d}\n", 4095},
		{"", "    - 2001:db8:%x::1/64\n", 4095},
		{"    hosts:\n", "    - 2001:db8::1:%x\n", 1024},
		{"classes:\n", "- {name: c%d, port: %[1]d}\n", 15},
	} {
		var content strings.Builder
		for i := range c.room {
			fmt.Fprintf(&content, c.item, i+1)
		}
		full := head + c.key + content.String()
		if _, err := load(t, full); err != nil {
			t.Errorf("%q at the limit: %v", c.item, err)
		}
		if _, err := load(t, full+fmt.Sprintf(c.item, c.room+1)); err == nil || !strings.Contains(err.Error(), "than the limit of") {
			t.Errorf("%q past the limit: %v", c.item, err)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(example(f))
	f.Fuzz(func(t *testing.T, content string) {
		config, err := load(t, content)
		if err != nil {
			return
		}
		again, err := load(t, string(Format(config)))
		if diff := cmp.Diff(config, again, addresses); err != nil || diff != "" {
			t.Errorf("does not survive formatting: %v\n%s", err, diff)
		}
	})
}
