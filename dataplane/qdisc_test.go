package dataplane

import (
	"os/exec"
	"strings"
	"testing"

	"pepswitch/internal/testenv"
)

func TestWhatAPortsQdiscOrDeviceDropsIsCountedOnce(t *testing.T) {
	const each = 100
	v := newVethSwitch(t, Config{}, "udp,udp_src=1,actions=output:2", "udp,udp_src=2,actions=output:3",
		"udp,udp_src=3,actions=output:2,output:2") // two copies are for a worker
	_, err := v.inside.Output(exec.Command(testenv.NeedTool(t, "tc"), strings.Fields("qdisc add dev p2 root tbf rate 8 burst 1600 limit 1600")...))
	testenv.Check(t, err, v.outside.SetMTU("h3", 600))
	for range each {
		for flow := range uint16(3) {
			v.send(testFrame{srcPort: flow + 1, payload: make([]byte, 1000)}.bytes())
		}
	}
	// One frame has passed the qdisc, and one waits in it.
	testenv.Eventually(t, "the drops", func() bool { return v.counters(2).TxDropped >= 3*each-2 && v.counters(3).TxDropped >= each })
	v.Barrier()
	drops := nonZero(v.Drops())
	if shaped, narrow := v.counters(2), v.counters(3); shaped.TxPackets != 2 || shaped.TxDropped != 3*each-2 || narrow.TxPackets != 0 ||
		drops["tx_overflow"] != 3*each-2 || drops["tx_error"] != each {
		t.Errorf("port 2: %+v; port 3: %+v; drops: %v", shaped, narrow, drops)
	}
}
