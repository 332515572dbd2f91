package operator_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"pepswitch/internal/control"
	"pepswitch/internal/replay"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

const variedRules = `
ip,nw_dst=198.19.0.0/16,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2
ipv6,actions=insert_flow(idle_timeout=600,key=dst),push_mpls:0x8847,set_field:101->mpls_label,output:3
priority=9,tcp,actions=write_actions(output:3),write_metadata:0x5,goto_table:1
table=1,metadata=5,tcp,tp_dst=80,actions=dec_ttl,set_field:198.18.0.9->ip_src
mpls,mpls_label=200,actions=dec_mpls_ttl,output:3
mpls,mpls_label=201,actions=pop_mpls:0x0800,output:2
mpls,mpls_label=202,actions=set_mpls_ttl:1,dec_mpls_ttl,output:2
priority=8,udp,dl_vlan=10,actions=pop_vlan,output:2
priority=7,icmp,actions=output:1
cookie=0x7,priority=6,sctp,actions=drop
arp,actions=group:1
`

const variedGroups = "group_id=1,type=all,bucket=actions=output:2,bucket=actions=push_vlan:0x8100,set_field:4116->vlan_vid,output:3\n"

var variedPackets = []string{
	"udp,nw_dst=198.19.0.1,tp_dst=53", "tcp,nw_dst=198.19.0.2", "udp6,ipv6_dst=2001:db8::1", "tcp,tp_dst=80", "tcp,tp_dst=81",
	"mpls,mpls_label=200", "mpls,mpls_label=201", "mpls,mpls_label=202", "mpls,mpls_label=203",
	"udp,dl_vlan=10", "icmp", "sctp", "arp", "dl_type=0x88b5",
}

// fate is what became of some packets: the frames that left each port, and the drops by reason.
type fate struct {
	Frames map[uint32][]string
	Drops  map[string]uint64
}

func newFate() fate { return fate{map[uint32][]string{}, map[string]uint64{}} }

func (f fate) sent(port uint32, frame []byte) {
	f.Frames[port] = append(f.Frames[port], hex.EncodeToString(frame))
}

func (f fate) dropped(counters []control.Counter) {
	for _, counter := range counters {
		if counter.Value > 0 {
			f.Drops[counter.Name] += counter.Value
		}
	}
}

func TestTraceAndReplayAgreeWithTheLiveSwitch(t *testing.T) {
	for _, fastPath := range []string{"auto", "off"} {
		t.Run(fastPath, func(t *testing.T) {
			r := newRig(t)
			r.start(variedGroups+variedRules, "--port", "p1", "--port", "p2", "--port", "p3", "--fastpath", fastPath)
			var frames [][]byte
			for range 2 { // The second round meets the flows that the first has pinned.
				for _, fields := range variedPackets {
					packet, err := control.ParsePacket("in_port=1,"+fields, "", nil)
					testenv.Check(t, err)
					frames = append(frames, packet.Frame)
				}
			}

			traced, live := r.traceAndSend(frames)
			if len(live.Frames[2]) != 10 || len(live.Frames[3]) != 8 || len(live.Drops) != 4 {
				t.Errorf("the packets did not take the ways that they were made for: %+v", live)
			}
			if diff := cmp.Diff(live, traced); diff != "" {
				t.Errorf("-live +trace:\n%s", diff)
			}
			if diff := cmp.Diff(live, r.replay(frames)); diff != "" {
				t.Errorf("-live +replay:\n%s", diff)
			}
			if fast := r.state().Ports[0].FastRxPackets; (fast > 0) != (fastPath == "auto") {
				t.Errorf("XDP handled %d packets", fast)
			}
		})
	}
}

func (r *rig) traceAndSend(frames [][]byte) (traced, live fate) {
	traced, live = newFate(), newFate()
	for _, frame := range frames {
		var trace control.Trace
		testenv.Check(r.t, json.Unmarshal([]byte(r.pepswitch("trace", "--json", "in_port=1", hex.EncodeToString(frame))), &trace))
		traced.dropped(trace.Drops)
		testenv.Check(r.t, r.wires[1].Send(frame))
		for _, output := range trace.Outputs {
			traced.sent(output.Port, output.Frame)
			live.sent(output.Port, r.receive(output.Port))
		}
	}
	testenv.Eventually(r.t, "as many frames and drops in the counters", func() bool {
		state := r.state()
		clear(live.Drops)
		live.dropped(state.Drops)
		for _, port := range state.Ports {
			if port.TxPackets != uint64(len(live.Frames[port.Number])) {
				return false
			}
		}
		return total(live.Drops) == total(traced.Drops)
	})
	return traced, live
}

func total(drops map[string]uint64) (sum uint64) {
	for _, count := range drops {
		sum += count
	}
	return sum
}

func (r *rig) replay(frames [][]byte) fate {
	var capture strings.Builder
	writer := pcapgo.NewWriter(&capture)
	testenv.Check(r.t, writer.WriteFileHeader(65535, layers.LinkTypeEthernet))
	for i, frame := range frames {
		testenv.Check(r.t, writer.WritePacket(gopacket.CaptureInfo{Timestamp: time.UnixMilli(int64(i)), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	var result replay.Result
	out := r.pepswitch("replay", "--json", "--flows", r.path("rules"), "--in", "1="+r.write("in.pcap", capture.String()), "--out", r.path("out"))
	testenv.Check(r.t, json.Unmarshal([]byte(out), &result))

	replayed := newFate()
	replayed.dropped(result.Drops)
	for port := range r.wires {
		file, err := os.Open(r.path(fmt.Sprintf("out/%d.pcap", port)))
		testenv.Check(r.t, err)
		defer file.Close()
		reader, err := pcapgo.NewReader(file)
		testenv.Check(r.t, err)
		for frame, _, err := reader.ReadPacketData(); err == nil; frame, _, err = reader.ReadPacketData() {
			replayed.sent(port, frame)
		}
	}
	return replayed
}

func TestWhatOfctlPrintsLoads(t *testing.T) {
	r := newRig(t)
	ofctl := testenv.NeedTool(t, "ovs-ofctl")
	r.start(variedGroups + variedRules + "meter=1,kbps,band=type=drop,rate=100")
	listed := func() []string { return slices.Sorted(strings.Lines(r.pepswitch("flows", "--no-stats"))) }
	want := listed()
	var dump string
	for _, command := range []string{"dump-flows", "dump-groups", "dump-meters"} {
		dump += r.run(ofctl, "-O", "OpenFlow13", command, "unix:"+rundir.OpenFlowSocket(name))
	}
	r.pepswitch("flows", "replace", os.DevNull)
	r.pepswitch("flows", "replace", r.write("dump", dump))
	if diff := cmp.Diff(want, listed()); diff != "" || len(want) != 13 {
		t.Errorf("%d lines; -before +after:\n%s\nthe dump:\n%s", len(want), diff, dump)
	}
}
