package lab

import (
	"fmt"

	"pepswitch/internal/rundir"
)

// ControlSocket returns the path of a pepswitch's control socket.
func (l *Lab) ControlSocket(sw Switch) string {
	return rundir.ControlSocketIn(l.SocketDir, sw.Instance)
}

// CapturePoint returns a pepswitch's port on the link between two nodes: that of a, if a is a pepswitch.
func (p *Plan) CapturePoint(a, b string) (Switch, uint32, error) {
	refusal := fmt.Errorf("the lab has no link between %q and %q", a, b)
	for _, ends := range [][2]string{{a, b}, {b, a}} {
		sw, port := p.find(ends[0]), p.Port(ends[0], ends[1])
		for _, host := range p.Hosts {
			if fold(host.Switch) == fold(ends[0]) && fold(host.Name) == fold(ends[1]) {
				port = host.Port
			}
		}
		switch {
		case port == 0:
		case sw.OVS || sw.FRR:
			refusal = fmt.Errorf("no pepswitch is on that link: use `pepswitch lab exec %s -- tcpdump -i %s`", sw.Name, portName(port))
		default:
			return *sw, port, nil
		}
	}
	return Switch{}, 0, refusal
}
