package forwarder

import (
	"context"
	"fmt"

	"github.com/vishvananda/netlink"
)

// linuxBridge goes with its namespace.
type linuxBridge struct{ bare }

func (*linuxBridge) Status(context.Context) (Status, error) { return Status{}, nil }

func startBridge(config Config) (Forwarder, error) {
	links := config.Namespace.Netlink
	device := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	device.Name = bridgeName
	if err := links.LinkAdd(device); err != nil {
		return nil, fmt.Errorf("add a Linux bridge: %w", err)
	}
	for _, ifname := range []string{config.In, config.Out} {
		port, err := config.Namespace.Link(ifname)
		if err != nil {
			return nil, err
		}
		if err := links.LinkSetMaster(port, device); err != nil {
			return nil, fmt.Errorf("add %s to a Linux bridge: %w", ifname, err)
		}
	}
	return new(linuxBridge), config.Namespace.SetUp(bridgeName, true)
}
