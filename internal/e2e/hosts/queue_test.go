package hosts

import (
	"encoding/binary"
	"errors"
	"os/exec"
	"strings"
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
	"pepswitch/openflow"
)

// The meter is there to make a flow go through userspace.
const queueRules = `
meter=1,pktps,bands=type=drop,rate=100000
udp,in_port=1,udp_src=10000,actions=insert_flow,set_queue:1,output:4
udp,in_port=1,udp_src=10001,actions=meter:1,set_queue:2,output:4
udp,in_port=1,udp_src=10002,actions=output:4
`

func startWithClasses(t *testing.T, p path) (*rig, *openflow.Client) {
	r := newRig(t, p, netlab.VethOptions{})
	for _, line := range []string{
		"qdisc add dev p4 root handle 1: htb default 1",
		"class add dev p4 parent 1: classid 1:10 htb rate 5gbit",
		"class add dev p4 parent 1:10 classid 1:1 htb rate 1mbit ceil 5gbit",
		"class add dev p4 parent 1:10 classid 1:2 htb rate 1gbit ceil 2gbit",
		"class add dev p4 parent 1:10 classid 1:3 htb rate 1gbit",
	} {
		_, err := r.inside.Output(exec.Command(testenv.NeedTool(t, "tc"), strings.Fields(line)...))
		testenv.Check(t, err)
	}
	r.rules = queueRules
	r.start(nil)
	return r, r.connect(nil)
}

func TestSetQueueSelectsAClassInBothExecutors(t *testing.T) {
	r, client := startWithClasses(t, tcPath)
	from, to := r.openRaw(r.left), r.openRaw(r.right)
	for flow, frames := range []int{3, 5, 7} {
		for number := range frames {
			testenv.Check(t, from.Send(r.udpFrame(flow, number)))
			r.nextIPv4(to)
		}
	}
	stats, err := openflow.Ask[*openflow.QueueStatsReply](t.Context(), client, &openflow.QueueStatsRequest{Port: openflow.PortAny, Queue: openflow.QueueAll})
	if err != nil || len(stats.Queues) != 3 {
		t.Fatalf("got %+v, error %v", stats, err)
	}
	for id, want := range []uint64{7, 3, 5} {
		if got := stats.Queues[id]; got.Port != 4 || got.Queue != uint32(id) || got.TxPackets != want || got.TxBytes != want*uint64(len(r.udpFrame(0, 0))) {
			t.Errorf("got %+v, want %d packets in queue %d", got, want, id)
		}
	}
	if _, err := openflow.Ask[*openflow.QueueStatsReply](t.Context(), client, &openflow.QueueStatsRequest{Port: 4, Queue: 15}); !errors.Is(err, openflow.ErrQueueUnknown) {
		t.Errorf("the class above the others: %v", err)
	}

	config, err := openflow.Ask[*openflow.QueueConfigReply](t.Context(), client, &openflow.QueueConfigRequest{Port: 4})
	if err != nil || len(config.Queues) != 3 {
		t.Fatalf("got %+v, error %v", config, err)
	}
	// A veth's speed is 10 Gbit/s.
	if rates := config.Queues[1].Properties; len(rates) != 2 || binary.BigEndian.Uint16(rates[0].Data) != 100 || binary.BigEndian.Uint16(rates[1].Data) != 200 {
		t.Errorf("the rates of queue 1 are %v", rates)
	}
}

func TestAPortThatBypassesItsQdiscHasNoQueues(t *testing.T) {
	_, client := startWithClasses(t, fastPath)
	if config, err := openflow.Ask[*openflow.QueueConfigReply](t.Context(), client, &openflow.QueueConfigRequest{Port: 4}); err != nil || len(config.Queues) > 0 {
		t.Errorf("got %+v, error %v", config, err)
	}
}
