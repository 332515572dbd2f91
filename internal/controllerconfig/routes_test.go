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

	"pepswitch/controller"
	"pepswitch/internal/testenv"
)

// loadRoutes loads a client port that has the routes of a list, at line 8, and those of a file.
func loadRoutes(t testing.TB, list, file string) ([]controller.Route, error) {
	dir := t.TempDir()
	for name, content := range map[string]string{"routes.txt": file, "c.yaml": `version: 1
switches:
- name: pe
  dpid: 1
  clients:
  - port: 1
    gateways: [198.18.0.1/16, "2001:db8::1/64"]
    routes: [` + list + `]
    routes_file: routes.txt
`} {
		testenv.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	config, err := Load(filepath.Join(dir, "c.yaml"))
	if err != nil {
		return nil, err
	}
	if len(file) < 1000 {
		again, err := load(t, string(Format(config)))
		if diff := cmp.Diff(config, again, addresses); err != nil || diff != "" {
			t.Errorf("does not survive formatting: %v\n%s", err, diff)
		}
	}
	return config.Switches[0].Clients[0].Routes, nil
}

func TestRoutesFromBothPlaces(t *testing.T) {
	got, err := loadRoutes(t, "{to: default, via: 198.18.0.2}", "\ufeff# from the router\r\n\r\n 198.19.0.7\tVIA 198.18.0.3 # one host\r\nDefault via FE80::2")
	var want []controller.Route
	for _, route := range [][2]string{{"0.0.0.0/0", "198.18.0.2"}, {"198.19.0.7/32", "198.18.0.3"}, {"::/0", "fe80::2"}} {
		want = append(want, controller.Route{To: netip.MustParsePrefix(route[0]), Via: netip.MustParseAddr(route[1])})
	}
	if diff := cmp.Diff(want, got, addresses); err != nil || diff != "" {
		t.Errorf("%v\n%s", err, diff)
	}
}

func TestABadRouteNamesItsFileAndLine(t *testing.T) {
	for _, c := range []struct{ to, via, want string }{
		{"198.19.0.1/16", "198.18.0.2", "198.19.0.1/16 has bits set beyond its length: the prefix is 198.19.0.0/16"},
		{"198.19.0.0/33", "198.18.0.2", `"198.19.0.0/33" is not a prefix`},
		{"198.19.0.0/16", "router", `"router" is not an IP address`},
		{"198.19.0.0/16", "198.19.0.2", "198.19.0.2 is not a host on a network of port 1"},
		{"198.19.0.0/16", "198.18.0.1", "198.18.0.1 is not a host"},
		{"198.19.0.0/16", "2001:db8::2", "198.19.0.0/16 and 2001:db8::2 differ in their version of IP"},
		{"198.18.0.0/16", "198.18.0.2", "198.18.0.0/16 is a gateway's own network"},
		{"ff02::/16", "2001:db8::2", "ff02::/16 is not a unicast prefix"},
		{"::/0", "fe80::2%eth0", "fe80::2%eth0 is not a host"},
	} {
		_, inList := loadRoutes(t, fmt.Sprintf("{to: %q, via: %q}", c.to, c.via), "")
		_, inFile := loadRoutes(t, "{to: default, via: 198.18.0.2}", "default via 198.18.0.3\n\n"+c.to+" via "+c.via)
		testenv.WantText(t, fmt.Sprint(inList), "c.yaml:8: switches[0].clients[0].routes[0]: "+c.want)
		testenv.WantText(t, fmt.Sprint(inFile), "routes.txt:3: "+c.want)
	}
	_, err := loadRoutes(t, "{to: default}", "")
	testenv.WantText(t, fmt.Sprint(err), `c.yaml:8: switches[0].clients[0].routes[0]: needs "to" and "via"`)
	_, err = loadRoutes(t, "", "default via 198.18.0.2 metric 20")
	testenv.WantText(t, fmt.Sprint(err), `routes.txt:1: "default via 198.18.0.2 metric 20" is not PREFIX via ADDRESS`)
}

func TestRouteLimits(t *testing.T) {
	if !testenv.UnderCap(t, 600, 20*time.Second) {
		return
	}
	for _, c := range []struct {
		room int
		line func(i int) string
	}{
		{controller.MaxRoutes, func(i int) string { return fmt.Sprintf("2001:db8:1:%x:%x::/80 via fe80::2\n", i>>16, i&0xffff) }},
		{64, func(i int) string { return fmt.Sprintf("default via 198.18.1.%d\n", i) }},
		{4096, func(i int) (lines string) {
			for bit := range 13 {
				if (i+1)>>bit&1 != 0 {
					lines += fmt.Sprintf("2001:db8:1:%x::/64 via fe80::1:%d\n", i, bit)
				}
			}
			return lines
		}},
	} {
		var file strings.Builder
		for i := range c.room {
			file.WriteString(c.line(i))
		}
		if _, err := loadRoutes(t, "", file.String()); err != nil {
			t.Errorf("at the limit of %d: %v", c.room, err)
		}
		_, err := loadRoutes(t, "", file.String()+c.line(c.room))
		testenv.WantText(t, fmt.Sprint(err), fmt.Sprint("than the limit of ", c.room))
	}
}

func FuzzRoutesFile(f *testing.F) {
	f.Add("default via 198.18.0.2\n2001:db8:1::/48 via fe80::2 # comment\n")
	f.Fuzz(func(t *testing.T, file string) { _, _ = loadRoutes(t, "", file) })
}
