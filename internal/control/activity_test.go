package control

import (
	"math"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/rulefile"
	"pepswitch/internal/testenv"
	"pepswitch/ofagent"
)

func TestRatesAreThoseOfTheLastInterval(t *testing.T) {
	sw, err := dataplane.New(dataplane.Config{Manual: true, MaxFlows: 100})
	testenv.Check(t, err)
	defer sw.Close()
	in, err := sw.AddMemoryPort(1, "in")
	testenv.Check(t, err)
	_, err = sw.AddMemoryPort(2, "out")
	testenv.Check(t, err)
	rules, err := flowtable.ParseRules("f", `
		udp,actions=insert_flow(idle_timeout=3),push_mpls:0x8847,set_field:100->mpls_label,output:2
		mpls,mpls_label=200,actions=group:1
		group_id=1,type=indirect,bucket=actions=set_field:300->mpls_label,output:2`)
	testenv.Check(t, err)
	testenv.Check(t, rulefile.Add(sw, rules))
	send := func(count int, fields string) {
		packet, err := ParsePacket("in_port=1,"+fields, "", nil)
		testenv.Check(t, err)
		for range count {
			in.Send(packet.Frame)
		}
		sw.Step(sw.Now())
	}
	rate := func(packets float64) Rate { return Rate{packets, packets * 60 * 8} }

	send(50, "udp,tp_src=1") // The largest so far, but silent from here on.
	send(1, "udp,tp_src=2")
	sampler := newSampler(&Server{Switch: sw, Agent: ofagent.New(sw, ofagent.Config{DatapathID: 1})}, 3)
	for port, count := range map[string]int{"2": 8, "3": 2, "4": 12, "5": 4} {
		send(count, "udp,tp_src="+port)
	}
	send(6, "mpls,mpls_label=200")
	send(2, "arp")
	sw.Step(2 * time.Second)
	got := sampler.sample()

	if diff := cmp.Diff([]LabelActivity{{100, Rate{}, rate(13)}, {200, rate(3), Rate{}}, {300, Rate{}, rate(3)}}, got.Labels); diff != "" {
		t.Errorf("labels: %s", diff)
	}
	if diff := cmp.Diff([]Rate{rate(6), rate(4), rate(2)}, convert(got.Flows, func(f FlowActivity) Rate { return f.Rate })); diff != "" {
		t.Errorf("largest flows: %s", diff)
	}
	if got.Ports[0].Rx != rate(17) || got.NewFlows != 1.5 || !cmp.Equal(got.Drops, []DropActivity{{"table_miss", 1}}) {
		t.Errorf("got %+v", got)
	}

	sw.Step(10 * time.Second) // Flows that end take their counters with them, which is no traffic.
	if got := sampler.sample(); len(got.Labels)+len(got.Flows)+len(got.Drops)+got.PinnedFlows > 0 || math.IsNaN(got.FastShare) {
		t.Errorf("in silence: %+v", got)
	}
}
