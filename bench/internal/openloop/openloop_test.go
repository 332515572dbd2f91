package openloop

import (
	"cmp"
	"errors"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// model is a generator and a device, each with a top rate.
func model(generator, device float64) func(float64) (Trial, error) {
	return func(rate float64) (Trial, error) {
		offered := min(cmp.Or(rate, generator), generator)
		return Trial{
			Requested: rate, Offered: offered, Sent: uint64(offered), Received: new(uint64(min(offered, device))),
			GeneratorLimited: rate == 0 || offered < keptUp*rate,
		}, nil
	}
}

func TestSearch(t *testing.T) {
	for _, c := range []struct {
		ceiling, generator, device, want float64
		limited                          bool
	}{
		{0, 2e6, 1_234_567, 1_234_567, false},
		{0, 2e6, 1_999_000, 1_999_000, false},
		{0, 2e6, 500, 500, false},
		{9e6, 2e6, 700_000, 700_000, false},
		{1e5, 2e6, 700_000, 1e5, false},
		{0, 2e6, 5e6, 2e6, true},
		{3e6, 2e6, 5e6, 2e6, true},
	} {
		found, err := Search(c.ceiling, model(c.generator, c.device))
		if err != nil || found.Rate > c.want+1 || found.Rate < c.want*(1-resolution) || found.GeneratorLimited != c.limited {
			t.Errorf("%+v: found %v, limited %v, in %d trials; error %v", c, found.Rate, found.GeneratorLimited, len(found.Trials), err)
		}
	}
}

func TestSearchRepeatsADisturbedTrial(t *testing.T) {
	trials := 0
	found, err := Search(0, func(rate float64) (Trial, error) {
		if trials++; trials == 3 {
			return model(1000, 1e6)(rate)
		}
		return model(2e6, 1.2e6)(rate)
	})
	if err != nil || found.GeneratorLimited || found.Rate < 1.2e6*(1-resolution) {
		t.Errorf("found %v, limited %v; error %v", found.Rate, found.GeneratorLimited, err)
	}
}

func TestSearchFails(t *testing.T) {
	for want, trial := range map[string]Trial{
		"refused every frame": {Offered: 10, Refused: 10, Received: new(uint64(0))},
		"no frame reached":    {Offered: 10, Sent: 10, Received: new(uint64(0))},
		"more frames than":    {Offered: 10, Sent: 10, Received: new(uint64(11))},
		"lost at every rate":  {Offered: 10, Sent: 10, Refused: 1, Received: new(uint64(10)), GeneratorLimited: true},
	} {
		found, err := Search(0, func(float64) (Trial, error) { return trial, nil })
		if err == nil || !strings.Contains(err.Error(), want) || len(found.Trials) > MaxTrials {
			t.Errorf("got %v after %d trials, want %q", err, len(found.Trials), want)
		}
	}
}

func cable(t *testing.T) *netlab.Namespace {
	t.Helper()
	ns := netlabtest.Namespace(t)
	testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: ns, Name: "g0"}, netlab.End{Namespace: ns, Name: "k0"}, netlab.VethOptions{}))
	return ns
}

func open(ns *netlab.Namespace, config Config) (g *Generator, err error) {
	err = ns.Do(func() error {
		g, err = Open(config)
		return err
	})
	return g, err
}

func TestTheSinkTakesTheGeneratorsFramesOnly(t *testing.T) {
	ns := cable(t)
	host, err := ns.OpenRaw("k0")
	testenv.Check(t, err)
	defer host.Close()
	g, err := open(ns, Config{Port: "g0", Sink: "k0", Traffic: traffic.Spec{Workload: traffic.P, Flows: 10, Size: 200}})
	testenv.Check(t, err)
	defer g.Close()

	trial, err := g.Offer(t.Context(), 1000, 200*time.Millisecond)
	if err != nil || !trial.Lossless() || trial.Sent == 0 || trial.Sent > 200 {
		t.Errorf("1,000 a second for 0.2 s: %+v, error %v", trial, err)
	}
	other := append([]byte("\xff\xff\xff\xff\xff\xff\x02\x00\x00\x00\x00\x09\x88\xb5"), make([]byte, 46)...)
	_, err = g.sender.Send([][]byte{other})
	testenv.Check(t, err)
	if frame, err := host.Receive(10 * time.Second); err != nil || string(frame) != string(other) {
		t.Errorf("the host got %x, error %v", frame, err)
	}
	if trial, err = g.Offer(t.Context(), 1e9, 20*time.Millisecond); err != nil || !trial.GeneratorLimited {
		t.Errorf("a thousand million a second: %+v, error %v", trial, err)
	}
	if _, err := open(ns, Config{Port: "g0", Sink: "k0"}); err == nil || !strings.Contains(err.Error(), "already has an XDP program") {
		t.Errorf("a second sink: %v", err)
	}
}

func TestCloseLeavesTheInterfaceAsItWas(t *testing.T) {
	ns := cable(t)
	g, err := open(ns, Config{Port: "g0", Sink: "k0"})
	testenv.Check(t, err)
	for _, open := range []bool{true, false} {
		if !open {
			g.Close()
		}
		link, err := ns.Link("k0")
		testenv.Check(t, err)
		if attrs := link.Attrs(); attrs.Xdp.Attached != open || (attrs.Promisc > 0) != open {
			t.Errorf("open %v: XDP %v, promiscuity %d", open, attrs.Xdp.Attached, attrs.Promisc)
		}
	}
}

func TestDestination(t *testing.T) {
	ns, destination := cable(t), net.HardwareAddr{2, 1, 2, 3, 4, 5}
	host, err := ns.OpenRaw("k0")
	testenv.Check(t, err)
	defer host.Close()
	g, err := open(ns, Config{Port: "g0", Traffic: traffic.Spec{Workload: traffic.PE, Flows: 1}, Destination: destination})
	testenv.Check(t, err)
	defer g.Close()
	_, err = g.Offer(t.Context(), 1, 50*time.Millisecond)
	testenv.Check(t, err)
	if frame, err := host.Receive(10 * time.Second); err != nil || !strings.HasPrefix(string(frame), string(destination)) {
		t.Errorf("got %x, error %v", frame, err)
	}
	if _, err := host.Receive(10 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("more than one frame was sent: %v", err)
	}
}

func TestOpenNamesTheFault(t *testing.T) {
	ns := cable(t)
	testenv.Check(t, ns.SetUp("k0", false))
	for want, config := range map[string]Config{`interface "g1": no such`: {Port: "g1"}, `interface "k0" is down`: {Port: "g0", Sink: "k0"}} {
		if _, err := open(ns, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
