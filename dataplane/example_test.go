package dataplane_test

import (
	"fmt"
	"log"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// An edge switch inside a program. With Manual left out, and AddPort(1, "eth1") in place of the memory ports, the
// same lines forward real traffic.
func Example() {
	sw := must(dataplane.New(dataplane.Config{Manual: true}))
	defer sw.Close()
	client, core := must(sw.AddMemoryPort(1, "client")), must(sw.AddMemoryPort(2, "core"))

	rule := must(flowtable.ParseRule("ip,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2"))
	if err := sw.Update(func(txn *dataplane.Txn) error { return txn.Add(rule) }); err != nil {
		fmt.Println(err)
	}

	client.Send(dataplane.BuildFrame(&flowtable.Header{EthType: 0x0800, IPProto: 17, IPv4Src: 0xc6120001, IPv4Dst: 0xc6130001, DstPort: 53}))
	sw.Step(0)

	frame := make([]byte, dataplane.MaxFrame)
	if _, ok := core.Receive(frame); ok {
		fmt.Printf("Ethernet type %x, label entry %x\n", frame[12:14], frame[14:18])
	}
	for flow := range sw.Flows(flowtable.Filter{}) {
		fmt.Println("pinned:", flow.Rule.Match.String())
	}
	// Output:
	// Ethernet type 8847, label entry 00064140
	// pinned: udp,in_port=1,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_src=0,tp_dst=53
}
