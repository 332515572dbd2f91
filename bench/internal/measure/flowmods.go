package measure

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
	"pepswitch/mpls"
	"pepswitch/openflow"
)

const (
	// MaxChanges is the most rule changes a second that a rate run can be given.
	MaxChanges = 100_000

	typeIPv4        = 0x0800
	defaultPriority = 0x8000 // of a rule whose text gives none
	spareLabels     = 800_000
	spareRules      = 100 // that come and go during a rate run
)

// spareRule returns the nth of the rules that look like the workload's and match none of its frames.
func spareRule(spec traffic.Spec, command openflow.FlowCommand, n int) *openflow.FlowMod {
	setLabel, output := openflow.SetField(openflow.MPLSLabel.Is(uint64(spareLabels+n))), openflow.Output(traffic.OutPort)
	if spec.Workload.Labelled() {
		match := openflow.Match{openflow.EthType.Is(mpls.EthTypeUnicast), openflow.MPLSLabel.Is(uint64(spareLabels + n))}
		return openflow.NewFlowMod(command, 0, defaultPriority, match, output)
	}
	prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{10 + byte(n>>16), byte(n >> 8), byte(n), 0}), 24)
	match := openflow.Match{openflow.EthType.Is(typeIPv4), openflow.IPv4Dst.In(prefix)}
	return openflow.NewFlowMod(command, 0, defaultPriority, match, openflow.InsertFlow{}.Action(), openflow.PushMPLS(), setLabel, output)
}

// FlowMods measures how fast a switch takes new rules on one connection, up to the reply to a barrier.
// The time includes encoding them.
func (o Options) FlowMods(ctx context.Context, kinds []forwarder.Kind, rules int) ([]result.Measurement, error) {
	spec := traffic.Spec{Workload: traffic.PE, Flows: 1}
	messages := make([]openflow.Message, rules)
	for n := range messages {
		messages[n] = spareRule(spec, openflow.FlowAdd, n)
	}
	var trials []trial
	work := result.Case{Part: result.FlowMods, Name: "add prefixes", Entries: rules}
	for _, subject := range o.subjects(kinds...) {
		m := &result.Measurement{Key: result.Key{Case: work, Subject: subject.String()}, Unit: result.PerSecond}
		trials = append(trials, trial{m, func(ctx context.Context) (rate float64, err error) {
			s, err := o.newStand(ctx, standConfig{subject: subject, traffic: spec})
			if err != nil {
				return 0, err
			}
			defer s.close()
			err = turn(s.forwarder, func() (err error) {
				rate, err = addRules(ctx, s.openFlow(), messages)
				return err
			})
			return rate, err
		}})
	}
	return o.interleave(ctx, trials)
}

func addRules(ctx context.Context, s forwarder.Switch, messages []openflow.Message) (float64, error) {
	before, err := forwarder.Entries(ctx, s, 0)
	if err != nil {
		return 0, err
	}
	client, err := s.Connect(ctx, openflow.ClientConfig{})
	if err != nil {
		return 0, err
	}
	defer client.Close()
	start := time.Now()
	if err := client.Do(ctx, messages...); err != nil {
		return 0, err
	}
	elapsed := time.Since(start)
	after, err := forwarder.Entries(ctx, s, 0)
	if err == nil && after-before != len(messages) {
		err = fmt.Errorf("the switch gained %d rules from %d FLOW_MODs", after-before, len(messages))
	}
	return float64(len(messages)) / elapsed.Seconds(), err
}

// duringChanges adds and deletes rules in the traffic's table while work runs, each followed by a barrier.
func (t *rateTrial) duringChanges(ctx context.Context, s *stand, work func() error) error {
	client, err := s.openFlow().Connect(ctx, openflow.ClientConfig{})
	if err != nil {
		return err
	}
	defer client.Close()
	running, stop := context.WithCancel(ctx)
	defer stop()
	var changer errgroup.Group
	changer.Go(func() error {
		done, start := 0, time.Now()
		ticker := time.NewTicker(time.Second / time.Duration(t.entry.Changes))
		defer ticker.Stop()
		for ; running.Err() == nil; <-ticker.C {
			// After a late tick, several are due.
			var due []openflow.Message
			for ; done < int(time.Since(start).Seconds()*float64(t.entry.Changes)); done++ {
				command := []openflow.FlowCommand{openflow.FlowAdd, openflow.FlowDeleteStrict}[done/spareRules%2]
				due = append(due, spareRule(s.traffic, command, done%spareRules))
			}
			if err := client.Do(ctx, due...); err != nil {
				return err
			}
		}
		if rate := float64(done) / time.Since(start).Seconds(); rate < 0.95*float64(t.entry.Changes) {
			t.measurement.Note = fmt.Sprintf("it took only %.0f changes/s", rate)
		}
		return nil
	})
	err = work()
	stop()
	return errors.Join(err, changer.Wait())
}
