package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"

	"pepswitch/controller"
	"pepswitch/internal/netlab"
)

// routerLabels is the controller's range in a lab with routers.
var routerLabels = controller.Labels{First: 30000, Last: 39999}

// RouterDir returns the folder of a router's files.
func (p *Plan) RouterDir(sw Switch) string { return filepath.Join(p.Dir, fmt.Sprint("frr", sw.DPID)) }

func (p *Plan) routerKeyFile() string { return filepath.Join(p.Dir, "router_key") }

// routerEnd is a router's end of a link.
type routerEnd struct {
	name     string
	address  netip.Prefix
	peer     *Switch
	peerPort uint32
}

// routerEnds gives each link a /30 of 198.19.0.0/16, which no host has.
func (p *Plan) routerEnds(sw Switch) (ends []routerEnd) {
	for i, link := range p.Links {
		names, ports := [2]string{link.A, link.B}, [2]uint32{link.PortA, link.PortB}
		for side, name := range names {
			if name == sw.Name {
				address := netip.AddrFrom4([4]byte{198, 19, byte(i / 64), byte(i%64*4 + 1 + side)})
				ends = append(ends, routerEnd{portName(ports[side]), netip.PrefixFrom(address, 30), p.find(names[1-side]), ports[1-side]})
			}
		}
	}
	return ends
}

// describeRouter has the controller reach a router on its loopback address, so that the lab needs no route out.
func (l *Lab) describeRouter(sw Switch) controller.Router {
	router := controller.Router{
		Name: sw.Name, Address: netip.AddrFrom4([4]byte{127, 0, 0, 1}), Namespace: "/run/netns/" + namespaceName(l.Name, sw.Name),
		User: netlab.FRRUser, PrivateKey: l.routerKeyFile(), HostKey: l.secrets.Host.Public, SNMP: controller.SNMP{Community: l.secrets.SNMP},
	}
	if ns := l.namespaces[fold(sw.Name)]; ns != nil && l.Name == "" {
		router.Namespace = ns.Path()
	}
	for _, end := range l.routerEnds(sw) {
		if !end.peer.FRR {
			router.Links = append(router.Links, controller.RouterLink{Interface: end.name, Switch: end.peer.Name, Port: end.peerPort})
		}
	}
	return router
}

func (l *Lab) buildRouter(sw Switch) error {
	ns := l.namespaces[fold(sw.Name)]
	err := os.WriteFile(l.routerKeyFile(), []byte(l.secrets.User.Private), 0o600)
	for _, end := range l.routerEnds(sw) {
		err = errors.Join(err, ns.AddAddress(end.name, end.address), ns.Sysctl("net/mpls/conf/"+end.name+"/input", "1"))
	}
	return err
}

func (l *Lab) startRouter(ctx context.Context, sw Switch) error {
	ns := l.namespaces[fold(sw.Name)]
	// As after a reboot, the kernel begins with no labels.
	for _, size := range []uint32{0, cmp.Or(l.config.Controller.Labels, routerLabels).Last + 1} {
		if err := ns.Sysctl("net/mpls/platform_labels", fmt.Sprint(size)); err != nil {
			return err
		}
	}
	var ospf []string
	for _, end := range l.routerEnds(sw) {
		if end.peer.FRR {
			ospf = append(ospf, end.name)
		}
	}
	cmd, err := netlab.FRRCommand(l.RouterDir(sw), l.secrets, ospf)
	if err != nil {
		return err
	}
	if _, err := l.launch(sw.Name, ns, cmd); err != nil {
		return err
	}
	return l.waitFor(ctx, func() error {
		conn, err := ns.Dial(ctx, "tcp", "127.0.0.1:22")
		if err != nil {
			return fmt.Errorf("%s does not listen: %w", sw.Name, err)
		}
		return conn.Close()
	})
}
