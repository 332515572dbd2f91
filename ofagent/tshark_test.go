package ofagent

import (
	"bytes"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

// capture returns a pcap file in which each frame is the one segment of its own TCP connection to port 6653.
func capture(t *testing.T, frames []of.Frame) *bytes.Buffer {
	var file bytes.Buffer
	writer := pcapgo.NewWriter(&file)
	testenv.Check(t, writer.WriteFileHeader(1<<17, layers.LinkTypeRaw))
	for i, frame := range frames {
		ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolTCP, SrcIP: []byte{198, 18, 0, 1}, DstIP: []byte{198, 18, 0, 2}}
		tcp := &layers.TCP{SrcPort: layers.TCPPort(50000 + i), DstPort: 6653, ACK: true, Window: 0xffff}
		buf := gopacket.NewSerializeBuffer()
		testenv.Check(t, gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, ip, tcp, gopacket.Payload(frame)))
		testenv.Check(t, writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(buf.Bytes()), Length: len(buf.Bytes())}, buf.Bytes()))
	}
	return &file
}

// everythingSent makes the switch send each kind of message that it has in a version, and returns them.
func everythingSent(t *testing.T, version of.Version) []of.Frame {
	r := newRig(t, Config{})
	p := r.dial(version)
	p.heard = []of.Frame{}
	edge := add(1, toClients, of.InsertFlow{SendFlowRemoved: true}.Action(), of.Output(2), of.Output(of.PortController))
	edge.Flags = of.FlowSendRemoved
	p.exchange(edge, &of.FeaturesRequest{}, &of.EchoRequest{Data: []byte("x")}, &of.GetConfigRequest{}, &of.DescRequest{}, add(1, nil, of.Output(of.PortTable)))
	if version == of.V13 {
		bucket := of.Bucket{Weight: 1, Actions: []of.Action{of.PushMPLS(), of.SetField(of.MPLSLabel.Is(100)), of.Output(2)}}
		p.exchange(
			&of.GroupMod{Group: of.Group{Type: of.GroupTypeSelect, Buckets: []of.Bucket{bucket}}}, hostRule(1, of.ToGroup(0)),
			&of.MeterMod{Meter: of.Meter{ID: 1, Bands: []of.Band{{Type: of.BandDrop, Rate: 1}, {Type: of.BandRemark, Rate: 2}}}},
			&of.PortDescRequest{}, &of.TableFeaturesRequest{}, &of.GroupFeaturesRequest{}, &of.MeterFeaturesRequest{},
			&of.RoleRequest{}, &of.GetAsyncRequest{}, &of.BundleControl{}, &of.BundleControl{},
		)
	}
	r.inject(1, udpFrame(50000, 100))
	as[*of.PacketIn](t, p.next())
	r.ports[3].SetLink(false)
	as[*of.PortStatus](t, p.next())
	p.exchange(append(pollsOf(version), of.NewFlowStatsRequest(of.TableDFT), deleteAll())...)
	return p.heard
}

func TestTsharkFindsNothingMalformed(t *testing.T) {
	tshark := testenv.NeedTool(t, "tshark")
	frames := slices.Concat(everythingSent(t, of.V10), everythingSent(t, of.V13))
	// The last one is malformed, to show that tshark would say so.
	frames = append(frames, of.Frame("\x04\x06\x00\x0c\x00\x00\x00\x01\x00\x00\x00\x00"))

	cmd := exec.CommandContext(t.Context(), tshark, "-n", "-r", "-", "-T", "fields", "-e", "frame.protocols", "-e", "_ws.malformed", "-e", "_ws.expert.message")
	cmd.Stdin = capture(t, frames)
	out, err := cmd.Output()
	testenv.Check(t, err)
	lines := slices.Collect(strings.Lines(string(out)))
	if len(lines) != len(frames) {
		t.Fatalf("%d lines for %d messages", len(lines), len(frames))
	}
	for i, line := range lines {
		if !strings.Contains(line, "openflow") || strings.Contains(strings.ToLower(line), "malformed") != (i == len(lines)-1) {
			t.Errorf("%x: %s", frames[i][:min(len(frames[i]), 80)], line)
		}
	}
}
