package ofagent

import (
	"encoding/binary"
	"slices"
	"testing"

	of "pepswitch/openflow"
)

// fuzzStream cuts data into frames of the given version, mending each length that would lose the framing.
func fuzzStream(data []byte, version of.Version) []byte {
	var stream []byte
	for len(data) >= 8 {
		size := min(max(int(binary.BigEndian.Uint16(data[2:])), 8), len(data))
		frame := slices.Clone(data[:size])
		frame[0], frame[4] = byte(version), 0xff // no xid of the peer's own
		binary.BigEndian.PutUint16(frame[2:], uint16(size))
		stream, data = append(stream, frame...), data[size:]
	}
	return stream
}

// FuzzAgent feeds messages to a running switch. Whatever they are, it must stay
// connected, send only what decodes, forward a packet by whatever they installed, and read that back.
func FuzzAgent(f *testing.F) {
	seed := func(messages ...of.Message) {
		for _, version := range []of.Version{of.V10, of.V13} {
			var data []byte
			for _, m := range messages {
				data, _ = of.Append(data, version, 0xff000001, m) // 1.0 leaves out what it lacks
			}
			f.Add(version == of.V10, data)
		}
	}
	for _, test := range refusals([6]byte{}) {
		if encoded, _ := of.Append(nil, of.V13, 1, test.message); len(encoded) < 1000 {
			seed(append(slices.Clone(refusalSetUp), test.message)...)
		}
	}
	seed(pollsOf(of.V13)...)
	seed(add(1, toClients, of.InsertFlow{SendFlowRemoved: true}.Action(), of.PushMPLS(), of.SetField(of.MPLSLabel.Is(5)), of.Output(of.PortAll)))
	seed(add(1, toClients, of.SetField(of.VLANVID.Is(of.VLANPresent)), of.SetField(of.TCPSrc.Is(1)), of.Output(of.PortController)))
	seed(&of.GroupMod{Group: of.Group{Type: of.GroupTypeSelect, Buckets: []of.Bucket{{Weight: 1, Actions: []of.Action{of.Output(2)}}}}},
		add(1, nil, of.ToGroup(0), of.InsertFlow{}.Action()))
	seed(&of.BundleAdd{Message: pinnedFlow(1, of.Output(2))}, &of.BundleControl{Type: of.BundleCommit})

	r := newRig(f, Config{})
	for _, port := range r.ports[1:] {
		port.SetSink(func([]byte) {})
	}
	f.Fuzz(func(t *testing.T, v10 bool, data []byte) {
		if len(data) > 8<<10 { // so that it fits the socket's buffer while nobody reads the replies
			return
		}
		version := of.V13
		if v10 {
			version = of.V10
		}
		r := *r
		r.t = t
		keeper, p := r.dial(of.V13), r.dial(version)
		p.sendBytes(fuzzStream(data, version))
		p.exchange()
		probe := &of.PacketOut{BufferID: of.NoBuffer, InPort: 1, Actions: []of.Action{of.Output(of.PortTable)}, Data: udpFrame(1, 60)}
		keeper.exchange(probe, probe)
		p.exchange(append(pollsOf(version), of.NewFlowStatsRequest(of.TableDFT))...)
		rules := r.sw.Rules().Len(of.TableAll)
		if got := len(keeper.flows(of.TableAll)); got > rules || got < r.sw.Rules().Len(of.TableAll) {
			t.Errorf("%d of %d rules read back", got, rules)
		}
		keeper.exchange(deleteAll(), &of.SetConfig{},
			&of.GroupMod{Command: of.CommandDelete, Group: of.Group{ID: of.GroupAll}}, &of.MeterMod{Command: of.CommandDelete, Meter: of.Meter{ID: of.MeterAll}})
	})
}
