package control

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"slices"

	"pepswitch/dataplane"
)

// A MAC is an address that NORMAL has learnt.
type MAC struct {
	Port        uint32  `json:"port"`
	VLAN        uint16  `json:"vlan"`
	Address     string  `json:"mac"`
	IdleSeconds float64 `json:"idle_seconds"`
}

// MACs returns NORMAL's table, by port, VLAN and address.
func (c *Client) MACs(ctx context.Context) ([]MAC, error) {
	return call[[]MAC](ctx, c, request{method: http.MethodGet, path: "/macs"})
}

func (s *Server) macs(*http.Request) ([]MAC, error) {
	macs := convert(slices.Collect(s.Switch.Hosts()), func(host dataplane.Host) MAC {
		return MAC{host.Port, host.VLAN, net.HardwareAddr(host.MAC[:]).String(), host.Silence.Seconds()}
	})
	slices.SortFunc(macs, func(a, b MAC) int {
		return cmp.Or(cmp.Compare(a.Port, b.Port), cmp.Compare(a.VLAN, b.VLAN), cmp.Compare(a.Address, b.Address))
	})
	return macs, nil
}
