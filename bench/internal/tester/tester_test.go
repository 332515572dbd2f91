package tester

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"pepswitch/bench/internal/gateway"
	"pepswitch/bench/internal/traffic"
	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func mustLoad(t *testing.T, config Config) *Tester {
	t.Helper()
	testenv.NeedRoot(t)
	config.Lanes = 1
	tester, err := Load(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tester.Close)
	return tester
}

// run gives the program one frame, and returns the frame as the program left it.
func run(t *testing.T, tester *Tester, frame []byte) []byte {
	t.Helper()
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, 2048)}
	if _, err := tester.program.Run(&options); err != nil {
		t.Fatal(err)
	}
	return options.DataOut
}

// forwarded returns what the switch makes of a frame under the workload's rules.
func forwarded(t *testing.T, spec traffic.Spec, frame []byte) []byte {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	sw, err := dataplane.New(dataplane.Config{Manual: true, MaxFlows: 16})
	must(err)
	defer sw.Close()
	in, err := sw.AddMemoryPort(traffic.InPort, "in")
	must(err)
	out, err := sw.AddMemoryPort(traffic.OutPort, "out")
	must(err)
	text := spec.Rules(traffic.InsertFlow)
	if spec.Workload == traffic.Gateway {
		text, err = gateway.Rules(t.Context(), spec)
		must(err)
	}
	rules, err := flowtable.ParseRules("rules", text)
	must(err)
	must(sw.Update(func(txn *dataplane.Txn) error { return rules.Install(txn) }))
	in.Send(frame)
	sw.Step(0)
	buffer := make([]byte, 2048)
	n, _ := out.Receive(buffer)
	return buffer[:n]
}

func eachConfig(t *testing.T, test func(t *testing.T, config Config, offered, handled []byte)) {
	for _, workload := range []traffic.Workload{traffic.PE, traffic.P, traffic.Egress, traffic.Learning, traffic.Gateway, traffic.Trunk} {
		for _, ipv6 := range []bool{false, true} {
			for _, unchanged := range []bool{false, true} {
				config := Config{Traffic: traffic.Spec{Workload: workload, Flows: 400, IPv6: ipv6}, Unchanged: unchanged}
				if config.Traffic.Validate() != nil {
					continue
				}
				t.Run(fmt.Sprint(workload, "/", programName(config)), func(t *testing.T) {
					offered := config.Traffic.Frame(377, config.Traffic.FrameSize())
					if unchanged {
						test(t, config, offered, offered)
					} else {
						test(t, config, offered, forwarded(t, config.Traffic, offered))
					}
				})
			}
		}
	}
}

func TestAHandledFrameBecomesOneOfTheNextFlow(t *testing.T) {
	eachConfig(t, func(t *testing.T, config Config, _, handled []byte) {
		tester := mustLoad(t, config)
		const next = 70_001
		tester.SendInTurn(0, next, next+1)
		got, want := run(t, tester, handled), config.Traffic.Frame(next, config.Traffic.FrameSize())
		if !bytes.Equal(got, want) {
			t.Errorf("got  %x\nwant %x", got, want)
		}
		run(t, tester, handled)
		if counts := tester.Counts(); counts.Frames != 2 || counts.Retired != 1 || counts.Wrong != 0 {
			t.Errorf("after one frame more than there are flows: %+v", counts)
		}
	})
}

func TestAMishandledFrameIsNotCounted(t *testing.T) {
	eachConfig(t, func(t *testing.T, config Config, offered, handled []byte) {
		flipped := func(at int, bits byte) []byte {
			frame := slices.Clone(handled)
			frame[at] ^= bits
			return frame
		}
		faults := map[string][]byte{"cut short": handled[:len(handled)-1], "another type": flipped(13, 1)}
		switch workload := config.Traffic.Workload; {
		case workload == traffic.Learning:
			faults["another destination"], faults["another source"] = flipped(5, 1), flipped(11, 1)
		case config.Unchanged:
		case workload == traffic.Gateway:
			faults["another host"], faults["not from the gateway"] = flipped(5, 1), flipped(11, 1)
			faults["another TTL"], faults["another checksum"] = flipped(22, 1), flipped(24, 1)
		case workload == traffic.Trunk:
			faults["another VLAN"] = flipped(15, 1)
		}
		if !config.Unchanged && config.Traffic.Workload != traffic.Learning {
			faults["untouched"] = offered
		}
		if binary.BigEndian.Uint16(handled[12:]) == 0x8847 {
			faults["another label"], faults["not the bottom"], faults["another TTL"] = flipped(16, 0x10), flipped(16, 1), flipped(17, 1)
		}
		tester := mustLoad(t, config)
		for name, frame := range faults {
			before := tester.Counts().Wrong
			run(t, tester, frame)
			if counts := tester.Counts(); counts.Frames != 0 || counts.Wrong != before+1 {
				t.Errorf("%s: %+v", name, counts)
			}
		}
	})
}

func TestALaneGoesOnAfterItsFirstFlows(t *testing.T) {
	for workload, want := range map[traffic.Workload][]uint32{traffic.Turnover: {5, 6, 5, 6, 5}, traffic.PE: {5, 6, 0, 0, 0}} {
		spec := traffic.Spec{Workload: workload, Flows: 1}
		tester := mustLoad(t, Config{Traffic: spec, Unchanged: true})
		tester.Circulate(0, 5, 7)
		frame := spec.Frame(0, 60)
		for i, flow := range want {
			if frame = run(t, tester, frame); !bytes.Equal(frame, spec.Frame(flow, 60)) {
				t.Errorf("%s: frame %d is not of flow %d: %x", workload, i, flow, frame)
			}
		}
	}
}

func TestOneFrameInSoManyStartsAFlow(t *testing.T) {
	spec := traffic.Spec{Workload: traffic.Churn, Flows: 50, NewEvery: 4}
	tester := mustLoad(t, Config{Traffic: spec, Unchanged: true})
	tester.SendInTurn(0, 1, uint32(spec.Flows))
	frame := spec.Frame(0, 60)
	seen := map[string]bool{string(frame): true}
	for i := 1; len(seen) < spec.Flows; i++ {
		frame = run(t, tester, frame)
		if isNew := !seen[string(frame)]; isNew != (i%spec.NewEvery == 0) {
			t.Fatalf("frame %d starts a flow: %v", i, isNew)
		}
		seen[string(frame)] = true
	}
	if run(t, tester, frame); tester.Counts().Retired != 1 {
		t.Errorf("after the last flow: %+v", tester.Counts())
	}
}

func TestScatter(t *testing.T) {
	const flows, draws = 50, 5000
	for _, zipf := range []bool{false, true} {
		spec := traffic.Spec{Workload: traffic.PE, Flows: flows, Zipf: zipf}
		tester := mustLoad(t, Config{Traffic: spec, Unchanged: true})
		tester.lanes[0].Random = 1
		tester.Circulate(0, 0, 0)
		numbers := map[string]int{}
		for flow := range flows {
			numbers[string(spec.Frame(uint32(flow), 60))] = flow
		}
		var hits, strides [flows]int
		frame, last := spec.Frame(0, 60), 0
		for range draws {
			frame = run(t, tester, frame)
			flow, ok := numbers[string(frame)]
			if !ok {
				t.Fatalf("%x belongs to no flow", frame)
			}
			hits[flow]++
			strides[(flow-last+flows)%flows]++
			last = flow
		}
		// The first of 50 ranks has 22% under Zipf's law.
		low, high := 0.02, 0.03
		if zipf {
			low, high = 0.20, 0.24
		}
		if top := float64(slices.Max(hits[:])) / draws; slices.Min(hits[:]) == 0 || top < low || top > high {
			t.Errorf("zipf %v: hits by flow: %v", zipf, hits)
		}
		if slices.Max(strides[:]) > draws/8 {
			t.Errorf("zipf %v: one stride is common enough to predict: %v", zipf, strides)
		}
	}
}
