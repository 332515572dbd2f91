package bench

import (
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
	"pepswitch/bench/internal/traffic"
)

// mostLearned is the most flows that Open vSwitch is given to learn unless it is asked for by name.
const mostLearned = 100_000

type rateFlags struct {
	runFlags
	forwarders forwarderFlag
	entry      measure.RateEntry
	against    string
}

func newRateCommand() *cobra.Command {
	var f rateFlags
	cmd := &cobra.Command{
		Use:   "rate",
		Short: "Measure packets a second in a closed loop",
		Long: `Measure packets a second in a closed loop, beside the bare limit of each path and Open vSwitch.
A run fails if a frame is lost or lacks the right label, or if a PE does not hold every flow.

Open vSwitch is slow to learn, so above 100,000 flows ovs-learn runs only if --forwarder names it.
To hold the loop for a profiler, name one forwarder and make one long run.`,
		Example: `  sudo pepswitch bench rate --workload pe --flows 1000000
  sudo pepswitch bench rate --workload p --forwarder pepswitch --runs 1 --duration 30s`,
		Args:    cobra.NoArgs,
		PreRunE: checks(f.runFlags.validate, f.forwarders.validate, f.validate),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if f.entry.Traffic.Workload == traffic.Churn && !cmd.Flags().Changed("flows") {
				f.entry.Traffic.Flows = 100_000 // a run of 1,000 frames would time little but its start
			}
			return f.report(cmd, func(o measure.Options) ([]result.Measurement, error) {
				return o.Rate(cmd.Context(), f.entries())
			})
		},
	}
	f.add(cmd, 3, 500*time.Millisecond)
	f.forwarders.add(cmd, forwarder.Kinds)
	addTrafficFlags(cmd, &f.entry.Traffic, "pe, p, egress, or churn (each frame starts a flow; a run is one frame of each of --flows, by default 100,000)")
	cmd.Flags().IntVar(&f.entry.Workers, "workers", 1, "CPUs, each with a queue and a loop of its own")
	cmd.Flags().IntVar(&f.entry.Changes, "changes", 0, "also measure each switch during `N` rule changes a second")
	cmd.Flags().StringVar(&f.against, "against", "", "also measure the pepswitch `BINARY` of another build")
	return cmd
}

func (f *rateFlags) validate() error {
	if f.entry.Changes > 0 && f.entry.Traffic.Workload == traffic.Churn {
		return errors.New("--changes needs a steady workload: pe, p or egress")
	}
	_, placeErr := rig.Place(f.entry.Workers)
	return errors.Join(f.entry.Traffic.Validate(), placeErr, within("--changes", f.entry.Changes, 0, measure.MaxChanges))
}

func (f *rateFlags) entries() []measure.RateEntry {
	spec := f.entry.Traffic.Canonical()
	usual := slices.DeleteFunc(measure.Peers(spec), func(kind forwarder.Kind) bool {
		return kind == forwarder.OVSLearn && spec.Flows > mostLearned
	})
	var plain, changing []measure.RateEntry
	for _, kind := range f.forwarders.kinds(usual...) {
		entry := measure.RateEntry{Kind: kind, Traffic: spec, Workers: f.entry.Workers}
		plain = append(plain, entry)
		if other := entry; f.against != "" && kind.IsPepswitch() {
			other.Binary = f.against
			plain = append(plain, other)
		}
		if entry.Changes = f.entry.Changes; entry.Changes > 0 && !kind.Bare() {
			changing = append(changing, entry)
		}
	}
	return append(plain, changing...)
}
