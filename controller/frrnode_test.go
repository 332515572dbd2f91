package controller_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pepswitch/controller"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// startRouter runs FRR, sshd and snmpd in a namespace. None of that needs the kernel's MPLS.
func startRouter(t *testing.T, ns *netlab.Namespace, secrets netlab.FRRSecrets) *netlab.Process {
	cmd, err := netlab.FRRCommand(t.TempDir(), secrets, []string{"eth1"})
	testenv.Check(t, err)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	process, err := ns.Start(cmd)
	testenv.Check(t, err)
	t.Cleanup(process.Kill)
	return process
}

func keyFile(t *testing.T, key netlab.SSHKey) string {
	path := filepath.Join(t.TempDir(), "key")
	testenv.Check(t, os.WriteFile(path, []byte(key.Private), 0o600))
	return path
}

func TestRealRouters(t *testing.T) {
	testenv.NeedRoot(t)
	if err := netlab.HaveFRR(); err != nil {
		testenv.Missing(t, "%v", err)
	}
	secrets, wrong := netlab.NewFRRSecrets(), netlab.NewFRRSecrets()
	var ends [2]netlab.End
	var routers []controller.Router
	for i, name := range []string{"north", `south"; reboot`} {
		ns, err := netlab.NewNamespace()
		testenv.Check(t, err)
		t.Cleanup(ns.Close)
		ends[i] = netlab.End{Namespace: ns, Name: "eth1"}
		routers = append(routers, controller.Router{
			Name: name, Address: netip.MustParseAddr("127.0.0.1"), Namespace: ns.Path(), User: netlab.FRRUser,
			PrivateKey: keyFile(t, secrets.User), HostKey: secrets.Host.Public, SNMP: controller.SNMP{Community: secrets.SNMP},
		})
	}
	routers[1].SNMP = controller.SNMP{User: netlab.FRRUser, Password: secrets.SNMP}
	testenv.Check(t, netlab.AddVeth(ends[0], ends[1], netlab.VethOptions{}))
	var south *netlab.Process
	for i, end := range ends {
		testenv.Check(t, end.Namespace.AddAddress(end.Name, netip.MustParsePrefix(fmt.Sprintf("198.19.0.%d/30", i+1))))
		south = startRouter(t, end.Namespace, secrets)
	}

	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	testenv.Check(t, err)
	defer log.Close()
	config := controller.Config{
		Listen: "tcp:127.0.0.1:0", View: controller.ViewOff, Labels: controller.Labels{First: 100, Last: 199}, Routers: routers,
		Switches: []controller.Switch{{Name: "west", DPID: 1, Clients: []controller.ClientPort{{Port: 1, Gateways: []netip.Prefix{netip.MustParsePrefix("198.18.1.1/24")}}}}},
		Logger:   slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	c, err := controller.Start(config)
	testenv.Check(t, err)
	defer c.Close()
	said := func() string {
		logged, _ := os.ReadFile(log.Name())
		state, _ := json.Marshal(c.State())
		return string(logged) + string(state)
	}
	defer func() {
		if t.Failed() {
			t.Log(said())
		}
	}()
	linked := func() bool {
		s := c.State()
		return len(s.Links) == 2 && s.Links[0].Up && !slices.ContainsFunc(s.Switches, func(sw controller.SwitchState) bool { return sw.Fault != "" })
	}
	testenv.Eventually(t, "OSPF's link, and counters by both versions of SNMP", linked)
	south.Kill()
	testenv.Eventually(t, "the link to go with its router", func() bool { return !c.State().Links[0].Up })
	startRouter(t, ends[1].Namespace, secrets)
	testenv.Eventually(t, "the router to return", linked)

	for cause, spoil := range map[string]func(*controller.Router){
		"refuses the private_key": func(r *controller.Router) { r.PrivateKey = keyFile(t, wrong.User) },
		"but host_key is SHA256:": func(r *controller.Router) { r.HostKey = wrong.Host.Public },
		"the community is wrong":  func(r *controller.Router) { r.SNMP.Community = wrong.SNMP },
		"a password is wrong":     func(r *controller.Router) { r.SNMP = controller.SNMP{User: netlab.FRRUser, Password: wrong.SNMP} },
	} {
		config.Routers = slices.Clone(routers)
		spoil(&config.Routers[0])
		testenv.Check(t, c.Reload(config))
		testenv.Eventually(t, cause, func() bool {
			return slices.ContainsFunc(c.State().Switches, func(sw controller.SwitchState) bool { return sw.Name == "north" && strings.Contains(sw.Fault, cause) })
		})
		all := said()
		if !slices.ContainsFunc(strings.Split(all, "\n"), func(line string) bool { return strings.Contains(line, "router=north") && strings.Contains(line, cause) }) {
			t.Errorf("the log does not name north with %q", cause)
		}
		for _, s := range []netlab.FRRSecrets{secrets, wrong} {
			if strings.Contains(all, s.SNMP) || strings.Contains(all, strings.Split(s.User.Private, "\n")[3]) {
				t.Errorf("with %q, a secret shows", cause)
			}
		}
	}
	config.Routers = routers
	testenv.Check(t, c.Reload(config))
	testenv.Eventually(t, "the right secrets to work again", linked)
}
