package mpls_test

import (
	"fmt"

	"pepswitch/mpls"
)

// A frame crosses an ingress, a core and an egress switch.
func Example() {
	const headerLen, ipv4 = 14, 0x0800
	buf := []byte{
		0, 0, 0, 0, // room for one label
		2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00, // Ethernet
		'd', 'a', 't', 'a',
	}

	mpls.Push(buf, headerLen, mpls.EthTypeUnicast, mpls.NewEntry(100, 64))
	stack := buf[headerLen:]
	fmt.Println(mpls.Top(stack))

	if mpls.DecrementTTL(stack) {
		mpls.Swap(stack, 200)
	}
	fmt.Println(mpls.Top(stack))

	frame := mpls.Pop(buf, headerLen, ipv4)
	fmt.Printf("%x %s\n", frame[:headerLen], frame[headerLen:])
	// Output:
	// label=100 tc=0 bottom=true ttl=64
	// label=200 tc=0 bottom=true ttl=63
	// 0200000000020200000000010800 data
}

func ExampleDepth() {
	stack := []byte{0x00, 0x06, 0x40, 0x40, 0x00, 0x0c, 0x8b, 0x3f, 0x45}
	depth, ok := mpls.Depth(stack)
	if !ok {
		fmt.Println("the stack is cut short")
	}
	for i := range depth {
		fmt.Println(mpls.Top(stack[i*mpls.EntrySize:]))
	}
	// Output:
	// label=100 tc=0 bottom=false ttl=64
	// label=200 tc=5 bottom=true ttl=63
}

func ExampleEntry() {
	var wire [mpls.EntrySize]byte
	mpls.NewEntry(mpls.MaxLabel, 255).WithTC(5).Put(wire[:])
	fmt.Printf("% x\n", wire)
	// Output: ff ff fa ff
}
