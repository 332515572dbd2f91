package operator_test

import (
	"bytes"
	"strings"
	"testing"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestAFloodOfSourcesLeavesMemoryFlatAndHostsReachable(t *testing.T) {
	r := newRig(t)
	r.start("actions=normal", "--port", "p1", "--port", "p2", "--port", "p3")
	between := func(src, dst uint64) []byte {
		return dataplane.BuildFrame(&flowtable.Header{EthSrc: 2<<40 | src, EthDst: 2<<40 | dst, EthType: 0x88b5})
	}
	const flooder, first, second = 3, 1, 2
	testenv.Check(t, r.wires[1].Send(between(first, flooder)))
	r.receive(2)
	testenv.Check(t, r.wires[3].Send(between(flooder, flooder)))
	var sources uint64
	flood := func(count uint64) (resident uint64) {
		for end := sources + count; sources < end; {
			if sources++; sources%200 != 0 {
				testenv.Check(t, r.wires[3].Send(between(sources<<8, flooder)))
				continue
			}
			testenv.Check(t, r.wires[3].Send(between(sources<<8, first)))
			r.receive(1) // so the first host stays reachable, and no ring overflows
		}
		return r.state().Process.ResidentBytes
	}
	const slack = 8 << 20 // for garbage, which the switch makes even when idle; 40 bytes for each address would be more
	full, later := flood(20_000), flood(220_000)
	if t.Logf("%d bytes resident, and then %d", full, later); later > full+slack {
		t.Error("the switch has grown")
	}

	testenv.Check(t, r.wires[2].Send(between(second, first)))
	if got := r.receive(1); !bytes.Equal(got, between(second, first)) {
		t.Errorf("the first host got %x", got)
	}
	testenv.Check(t, r.wires[1].Send(between(first, second)))
	r.receive(2)
	state := r.state()
	if hosts := strings.Count(r.pepswitch("show", "--macs", "--json"), `"mac"`); hosts != 8192+2 || state.Ports[2].TxPackets != 1 || state.Ports[0].FastRxPackets != 1 {
		t.Errorf("%d hosts are known, and the ports are %+v", hosts, state.Ports)
	}
}
