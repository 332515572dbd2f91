package demo

import (
	"net/netip"
	"slices"
	"testing"

	"pepswitch/internal/testenv"
)

func failed(checks []Check) []string {
	var claims []string
	for _, check := range checks {
		if !check.OK {
			claims = append(claims, check.Claim)
		}
	}
	return claims
}

func TestDemoPasses(t *testing.T) {
	testenv.NeedRoot(t)
	d, err := start(t.Context(), testenv.Binary(t))
	if err != nil {
		t.Fatal(err)
	}
	defer d.close()
	result, err := d.play(t.Context(), func(Step) {})
	if err != nil || !result.OK {
		t.Fatalf("got %+v, %v", result, err)
	}

	// The count of PACKET_INs must be able to rise: the demo has no rule for this address.
	stranger := netip.MustParseAddr("198.19.0.1")
	if err := d.traffic.sender.AddNeighbor("eth0", stranger, d.lab.Hosts[1].MAC()); err != nil {
		t.Fatal(err)
	}
	conn, err := d.traffic.sender.Dial(t.Context(), "udp", netip.AddrPortFrom(stranger, 9).String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	testenv.Eventually(t, "a PACKET_IN", func() bool {
		_, _ = conn.Write([]byte("hello"))
		count, err := d.switches.countPacketIns(t.Context())
		return err == nil && count > 0
	})
}

func TestEachClaimCanFail(t *testing.T) {
	type seen struct {
		steps     []Step
		core      int
		packetIns int64
	}
	for _, c := range []struct {
		name  string
		spoil func(*seen)
		want  []string
	}{
		{"nothing", func(*seen) {}, nil},
		{"an old flow moves", func(s *seen) { s.steps[2].labels[3] = SouthLabel }, []string{"Old flows stayed"}},
		{"an old flow stalls", func(s *seen) { s.steps[1].labels[3] = 0 }, []string{"Old flows stayed"}},
		{"south carries too early", func(s *seen) { s.steps[1].South.Mbps = 0.1 }, []string{"Old flows stayed"}},
		{"a new flow stays", func(s *seen) { s.steps[2].labels[flowsPerWave] = NorthLabel }, []string{"New flows moved"}},
		{"south carries nothing", func(s *seen) { s.steps[2].South.Mbps = 0 }, []string{"New flows moved"}},
		{"the core keeps a flow", func(s *seen) { s.core++ }, []string{"The core is small"}},
		{"a PACKET_IN", func(s *seen) { s.packetIns++ }, []string{"No flow asked for a path"}},
	} {
		wave := func(label uint32) []uint32 { return slices.Repeat([]uint32{label}, flowsPerWave) }
		busy := Path{flowsPerWave, 100}
		s := seen{core: 3, steps: []Step{
			{North: busy, labels: wave(NorthLabel)},
			{North: busy, labels: wave(NorthLabel)},
			{North: busy, South: busy, labels: append(wave(NorthLabel), wave(SouthLabel)...)},
		}}
		c.spoil(&s)
		if got := failed(judge(s.steps, s.core, s.packetIns)); !slices.Equal(got, c.want) {
			t.Errorf("%s: failed %q, want %q", c.name, got, c.want)
		}
	}
}
