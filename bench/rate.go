package bench

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/series"
	"pepswitch/bench/internal/traffic"
	"pepswitch/flowtable"
	"pepswitch/internal/textfile"
)

// mostLearned is the most flows that Open vSwitch is given to learn unless it is asked for by name.
const mostLearned = 100_000

// usualFlows are the workloads for which --flows has another default.
var usualFlows = map[traffic.Workload]int{
	traffic.Churn:    100_000, // a run of 1,000 frames would time little but its start
	traffic.Turnover: series.TurnoverRoom,
}

type rateFlags struct {
	runFlags
	forwarders forwarderFlag
	entry      measure.RateEntry
	rulesFile  string
}

func newRateCommand() *cobra.Command {
	var f rateFlags
	cmd := &cobra.Command{
		Use:   "rate",
		Short: "Measure packets a second in a closed loop",
		Long: `Measure packets a second in a closed loop, beside the bare limit of each path and Open vSwitch.
A run fails if a frame is lost or lacks the right label, or if a PE does not hold every flow.
Each run of pepswitch starts with a new process, and the loop never pauses until the run has been timed.

  pe        an ingress PE pins each flow and pushes a label
  p         a label is swapped
  egress    a label is popped
  churn     as pe, but a run is one frame of each of --flows, by default 100,000; see also --new-every
  turnover  as pe, but each frame starts a flow that ends a second later; --flows is the room for them
  learning  a learning switch has a rule for each pair of MAC addresses
  gateway   the bundled controller's egress PE pops a label and routes to a host
  trunk     a pipeline like Faucet's takes a host's frames to a VLAN trunk

Open vSwitch is slow to learn, so above 100,000 flows ovs-learn runs only if --forwarder names it.
To hold the loop for a profiler, name one forwarder and make one long run.`,
		Example: `  sudo pepswitch bench rate --workload pe --flows 1000000
  sudo pepswitch bench rate --workload p --forwarder pepswitch --runs 1 --duration 30s`,
		Args:    cobra.NoArgs,
		PreRunE: checks(f.runFlags.validate, f.forwarders.validate, f.validate),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if flows, ok := usualFlows[f.entry.Traffic.Workload]; ok && !cmd.Flags().Changed("flows") {
				f.entry.Traffic.Flows = flows
			}
			if err := f.readRules(); err != nil {
				return err
			}
			return f.report(cmd, func(o measure.Options) ([]result.Measurement, error) {
				return o.Rate(cmd.Context(), f.entries())
			})
		},
	}
	f.add(cmd, 3, 500*time.Millisecond)
	f.forwarders.add(cmd, forwarder.Kinds)
	addTrafficFlags(cmd, &f.entry.Traffic, fmt.Sprintf("one of %v", traffic.Workloads))
	cmd.Flags().IntVar(&f.entry.Traffic.NewEvery, "new-every", 0, "in churn, let only one frame in `N` start a flow")
	cmd.Flags().IntVar(&f.entry.Workers, "workers", 1, "CPUs, each with a queue and a loop of its own")
	cmd.Flags().IntVar(&f.entry.Changes, "changes", 0, "also measure each switch during `N` rule changes a second")
	cmd.Flags().StringVar(&f.rulesFile, "rules", "", "use the rules in `FILE`, which must treat the workload's frames as its own rules do")
	f.addAgainst(cmd)
	return cmd
}

func (f *rateFlags) validate() error {
	if f.entry.Changes > 0 && f.entry.Traffic.Workload.StartsFlows() {
		return fmt.Errorf("--changes needs a steady workload, and in %s each frame starts a flow", f.entry.Traffic.Workload)
	}
	_, placeErr := rig.Place(f.entry.Workers)
	return errors.Join(f.entry.Traffic.Validate(), placeErr, within("--changes", f.entry.Changes, 0, measure.MaxChanges))
}

func (f *rateFlags) readRules() error {
	if f.rulesFile == "" {
		return nil
	}
	text, err := textfile.Read(f.rulesFile, flowtable.MaxFileBytes)
	if err != nil {
		return err
	}
	file, err := flowtable.ParseRules(f.rulesFile, text)
	switch {
	case err != nil:
		return err
	case len(file.Rules) == 0 || len(file.Groups)+len(file.Meters) > 0:
		return fmt.Errorf("%s: --rules takes one rule or more, and no groups or meters", f.rulesFile)
	}
	// Written afresh, since Open vSwitch forgives less in a file.
	var rules strings.Builder
	for i := range file.Rules {
		fmt.Fprintln(&rules, &file.Rules[i])
	}
	f.entry.Rules = &measure.OwnRules{Name: filepath.Base(f.rulesFile), Text: rules.String()}
	return nil
}

func (f *rateFlags) entries() []measure.RateEntry {
	spec := f.entry.Traffic.Canonical()
	usual := slices.DeleteFunc(measure.Peers(spec), func(kind forwarder.Kind) bool {
		return kind == forwarder.OVSLearn && (f.entry.Rules != nil || spec.Flows > mostLearned && spec.Workload != traffic.Turnover)
	})
	var plain, changing []measure.RateEntry
	for _, kind := range f.forwarders.kinds(usual...) {
		entry := measure.RateEntry{Kind: kind, Traffic: spec, Workers: f.entry.Workers, Rules: f.entry.Rules}
		plain = append(plain, entry)
		if entry.Changes = f.entry.Changes; entry.Changes > 0 && !kind.Bare() {
			changing = append(changing, entry)
		}
	}
	return append(plain, changing...)
}
