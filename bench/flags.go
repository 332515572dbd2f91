package bench

import (
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/machine"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// Every load is bounded in count and time.
const (
	maxRuns     = 100
	minDuration = 10 * time.Millisecond
	maxDuration = 10 * time.Minute
)

// runFlags are the flags of every command that makes a report.
type runFlags struct {
	formatFlags
	runs     int
	duration time.Duration
	quiet    bool
	against  string
}

func (f *runFlags) add(cmd *cobra.Command, runs int, duration time.Duration) {
	f.formatFlags.add(cmd)
	cmd.Flags().IntVar(&f.runs, "runs", runs, "interleaved runs of each measurement")
	cmd.Flags().DurationVar(&f.duration, "duration", duration, "length of each run")
	cmd.Flags().BoolVarP(&f.quiet, "quiet", "q", false, "show no progress")
}

func (f *runFlags) addAgainst(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.against, "against", "", "also measure the pepswitch `BINARY` of another build")
}

func (f *runFlags) validate() error {
	if err := within("--runs", f.runs, 1, maxRuns); err != nil {
		return err
	}
	return within("--duration", f.duration, minDuration, maxDuration)
}

func within[T int | time.Duration](flag string, value, low, high T) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s must be from %v to %v, not %v", flag, low, high, value)
}

func (f *runFlags) options(cmd *cobra.Command) (measure.Options, error) {
	binary, err := os.Executable()
	options := measure.Options{Runs: f.runs, Duration: f.duration, Binary: binary, Against: f.against, Progress: cmd.ErrOrStderr()}
	if f.quiet {
		options.Progress = io.Discard
	}
	return options, err
}

// report takes measurements and prints them in the chosen form.
func (f *runFlags) report(cmd *cobra.Command, take func(measure.Options) ([]result.Measurement, error)) error {
	options, err := f.options(cmd)
	if err != nil {
		return err
	}
	report := newReport()
	if report.Measurements, err = take(options); err != nil {
		return err
	}
	return f.print(cmd, report)
}

func newReport() *result.Report {
	return &result.Report{
		Version: result.Version, Date: time.Now().UTC().Truncate(time.Second),
		Machine: machine.Describe(), OVS: forwarder.OVSVersion(),
	}
}

func addTrafficFlags(cmd *cobra.Command, spec *traffic.Spec, workloads string) {
	flags := cmd.Flags()
	flags.StringVar((*string)(&spec.Workload), "workload", string(traffic.PE), workloads)
	flags.IntVar(&spec.Flows, "flows", 1000, "flows; for p, egress and gateway, labels")
	flags.Func("size", "frame `BYTES` without label and FCS, or imix (default 60; 74 for IPv6)", func(text string) error {
		return spec.Size.UnmarshalText([]byte(text))
	})
	flags.BoolVar(&spec.IPv6, "ipv6", false, "send IPv6")
	flags.BoolVar(&spec.Zipf, "zipf", false, "draw flows by Zipf's law, not uniformly")
}

// forwarderFlag is --forwarder.
type forwarderFlag struct {
	names   []string
	allowed []forwarder.Kind
}

func (f *forwarderFlag) add(cmd *cobra.Command, allowed []forwarder.Kind) {
	f.allowed = allowed
	cmd.Flags().StringSliceVar(&f.names, "forwarder", nil, fmt.Sprintf("measure only these, of %v", allowed))
}

func (f *forwarderFlag) validate() error {
	for i, name := range f.names {
		if !slices.Contains(f.allowed, forwarder.Kind(name)) {
			return fmt.Errorf("unknown forwarder %q: use one of %v", name, f.allowed)
		}
		if slices.Contains(f.names[:i], name) {
			return fmt.Errorf("--forwarder names %s twice", name)
		}
	}
	return nil
}

// kinds returns the forwarders that were named, or else those of usual that are installed.
func (f *forwarderFlag) kinds(usual ...forwarder.Kind) []forwarder.Kind {
	if len(f.names) == 0 {
		return forwarder.Installed(usual...)
	}
	var kinds []forwarder.Kind
	for _, name := range f.names {
		kinds = append(kinds, forwarder.Kind(name))
	}
	return kinds
}

// checks makes a PreRunE that stops at the first error.
func checks(all ...func() error) func(*cobra.Command, []string) error {
	return func(*cobra.Command, []string) error {
		for _, check := range all {
			if err := check(); err != nil {
				return err
			}
		}
		return nil
	}
}
