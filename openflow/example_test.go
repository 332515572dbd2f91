package openflow_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"pepswitch/openflow"
)

// This gives traffic for one network a label, and lists the flows that the switch has pinned.
func Example() {
	ctx := context.Background()
	stream, err := openflow.Dial(ctx, "unix:/run/pepswitch/pep0.sock", nil)
	if err != nil {
		log.Fatal(err)
	}
	client, err := openflow.NewClient(ctx, stream, openflow.ClientConfig{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()

	match := openflow.Match{openflow.EthType.Is(0x0800), openflow.IPv4Dst.In(netip.MustParsePrefix("198.19.0.0/16"))}
	rule := openflow.NewFlowMod(openflow.FlowAdd, 0, 100, match,
		openflow.InsertFlow{IdleTimeout: 10}.Action(),
		openflow.PushMPLS(), openflow.SetField(openflow.MPLSLabel.Is(100)), openflow.Output(2))
	if err := client.Do(ctx, rule); err != nil {
		log.Fatal(err)
	}

	flows, err := client.Flows(ctx, openflow.NewFlowStatsRequest(openflow.TableDFT))
	if err != nil {
		log.Fatal(err)
	}
	for _, flow := range flows {
		port, _ := flow.Match.Get(openflow.InPort)
		fmt.Printf("a flow from port %d has had %d packets\n", port.Value.Lo, flow.Packets)
	}
}
