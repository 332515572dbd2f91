package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/lab"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

// trouble disturbs the lab in one way after another, and samples the switches between rounds.
type trouble struct {
	lab     *lab.Lab
	hook    lab.Hook
	pause   time.Duration
	traffic *traffic
	out     io.Writer

	round   int
	counts  []namedCount
	samples [][]control.State // by round, then by switch
}

// run makes whole rounds until duration has passed, and at least minRounds.
func (t *trouble) run(ctx context.Context, duration time.Duration) error {
	type kind struct {
		name    string
		disturb func(context.Context) error
	}
	kinds := []kind{
		{"rule churns", t.churnRules},
		{"link flaps", t.flapLink},
		{"controller kills", t.killController},
		{"spells of metering", t.meterLabels},
	}
	if t.hook == lab.XDP {
		kinds = append(kinds, kind{"GRO losses", t.loseGRO})
	}
	start, reported := time.Now(), time.Now()
	for ; time.Since(start) < duration || t.round < minRounds; t.round++ {
		for _, kind := range kinds {
			if err := errors.Join(kind.disturb(ctx), t.dumpStatistics(ctx), t.wait(ctx)); err != nil {
				return fmt.Errorf("%s, round %d: %w", kind.name, t.round+1, err)
			}
			if t.traffic.sawReordering.Swap(false) {
				fmt.Fprintf(t.out, "%s, round %d: packets were reordered\n", kind.name, t.round+1)
			}
		}
		states, err := readStates(ctx, t.lab)
		if err != nil {
			return err
		}
		t.samples = append(t.samples, states)
		if time.Since(reported) > time.Minute {
			reported = time.Now()
			fmt.Fprintf(t.out, "%v: %d rounds\n", time.Since(start).Round(time.Second), t.round+1)
		}
	}
	for _, kind := range kinds {
		t.counts = append(t.counts, namedCount{kind.name, int64(t.round)})
	}
	t.counts = append(t.counts, namedCount{"statistics dumps", int64(t.round * len(kinds) * len(t.lab.Switches))})
	return nil
}

func (t *trouble) wait(ctx context.Context) error {
	select {
	case <-time.After(t.pause):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t *trouble) flapLink(ctx context.Context) error {
	t.traffic.rerouting.Store(true)
	defer t.traffic.rerouting.Store(false)
	wire := t.lab.Wire(t.round % len(t.lab.Links))
	// The last wait is for the checkers, which see a frame a moment after it arrived.
	return errors.Join(wire.SetUp(false), t.wait(ctx), wire.SetUp(true), t.lab.WaitReady(ctx), t.wait(ctx))
}

func (t *trouble) killController(ctx context.Context) error {
	return errors.Join(t.lab.KillController(), t.wait(ctx), t.lab.StartController(ctx), t.lab.WaitReady(ctx))
}

// loseGRO moves the traffic towards one host from XDP to AF_XDP, and back.
func (t *trouble) loseGRO(ctx context.Context) error {
	ns, err := t.lab.Namespace(t.lab.Hosts[t.round%len(t.lab.Hosts)].Name)
	if err != nil {
		return err
	}
	set := func(on bool) error { return ns.SetOffloads(lab.HostInterface, map[string]bool{"rx-gro": on}) }
	return errors.Join(set(false), t.wait(ctx), set(true))
}

func (t *trouble) onEachSwitch(ctx context.Context, use func(*openflow.Client) error) error {
	for _, sw := range t.lab.Switches {
		conn, err := net.Dial("unix", t.lab.Socket(sw))
		if err != nil {
			return err
		}
		client, err := openflow.NewClient(ctx, conn, openflow.ClientConfig{})
		if err != nil {
			return err
		}
		err = use(client)
		_ = client.Close()
		if err != nil {
			return fmt.Errorf("%s: %w", sw.Name, err)
		}
	}
	return nil
}

func (t *trouble) dumpStatistics(ctx context.Context) error {
	return t.onEachSwitch(ctx, func(client *openflow.Client) error {
		_, rulesErr := client.Flows(ctx, openflow.NewFlowStatsRequest(flowtable.AllTables))
		_, flowsErr := client.Flows(ctx, openflow.NewFlowStatsRequest(flowtable.DFTTable))
		_, portsErr := client.PortStats(ctx)
		return errors.Join(rulesErr, flowsErr, portsErr)
	})
}

const (
	churnCookie   = 0x50a4 << 48
	churnPriority = 0xfff0
	churnMeter    = 0x50a4
	churnLabels   = 500
	// strangerMAC sends nothing, so the rules that name it match no packet.
	strangerMAC = 0x02_ff_ff_ff_ff_ff
)

// churnRules adds and deletes rules that change no packet's fate. One of them overlaps every label.
func (t *trouble) churnRules(ctx context.Context) error {
	add := func(priority uint16, field openflow.OXM) openflow.Message {
		rule := openflow.NewFlowMod(openflow.FlowAdd, 0, priority, openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast), field})
		rule.Cookie = churnCookie
		return rule
	}
	rules := []openflow.Message{add(churnPriority, openflow.EthSrc.Is(strangerMAC))}
	for i := range churnLabels {
		// From the top of the label space, where the controller's are not.
		rules = append(rules, add(churnPriority-1, openflow.MPLSLabel.Is(uint64(mpls.MaxLabel-(t.round*churnLabels+i)%(1<<18)))))
	}
	return t.onEachSwitch(ctx, func(client *openflow.Client) error {
		const repeats = 4
		for range repeats {
			for _, messages := range [][]openflow.Message{rules, {deleteChurn()}} {
				if err := client.Do(ctx, messages...); err != nil {
					return err
				}
				time.Sleep(t.pause / 8 / repeats)
			}
		}
		return nil
	})
}

func deleteChurn() openflow.Message {
	remove := openflow.NewFlowMod(openflow.FlowDelete, 0, 0, nil)
	remove.Cookie, remove.CookieMask = churnCookie, ^uint64(0)
	return remove
}

// meterLabels covers each label's rule with a copy that has a meter, for a while. The meter passes all, but
// only userspace has meters, so labelled traffic moves there and back.
func (t *trouble) meterLabels(ctx context.Context) error {
	meter := openflow.Meter{ID: churnMeter, Flags: openflow.MeterPacketsPerSecond, Bands: []openflow.Band{{Type: openflow.BandDrop, Rate: 100 * maxRate}}}
	cover := func(client *openflow.Client) error {
		rules, err := client.Flows(ctx, openflow.NewFlowStatsRequest(0))
		if err != nil {
			return err
		}
		messages := []openflow.Message{&openflow.MeterMod{Command: openflow.CommandAdd, Meter: meter}}
		for _, rule := range rules {
			if _, isLabel := rule.Match.Get(openflow.MPLSLabel); isLabel {
				twin := openflow.NewFlowMod(openflow.FlowAdd, 0, rule.Priority+1, rule.Match)
				twin.Cookie = churnCookie
				twin.Instructions = append([]openflow.Instruction{{Type: openflow.InstructionMeter, Arg: churnMeter}}, rule.Instructions...)
				messages = append(messages, twin)
			}
		}
		return client.Do(ctx, messages...)
	}
	uncover := func(client *openflow.Client) error {
		return client.Do(ctx, deleteChurn(), &openflow.MeterMod{Command: openflow.CommandDelete, Meter: openflow.Meter{ID: churnMeter}})
	}
	return errors.Join(t.onEachSwitch(ctx, cover), t.wait(ctx), t.onEachSwitch(ctx, uncover))
}
