package bench

import (
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/series"
)

const maxLatencyRate = 2_000_000

func newLatencyCommand() *cobra.Command {
	var (
		f          runFlags
		forwarders forwarderFlag
		rate       int
		loads      = measure.Loads
	)
	cmd := &cobra.Command{
		Use:   "latency",
		Short: "Measure the delay through a PE",
		Long: `Measure the median, 99th and 99.9th percentile of the delay through a PE: at a light and a heavy
steady load, and for a flow's first packet, with Insert-Flow and with a reactive controller.
A delay runs from just before the sender's system call to the frame's arrival at the far veth.`,
		Example: `  sudo pepswitch bench latency
  sudo pepswitch bench latency --rate 50000 --forwarder pepswitch,ovs`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.report(cmd, func(o measure.Options) ([]result.Measurement, error) {
				return measure.Each(loads, func(load measure.Load) ([]result.Measurement, error) {
					kinds := slices.DeleteFunc(forwarders.kinds(load.Kinds()...), func(k forwarder.Kind) bool { return load.Reactive && k.Bare() })
					return o.Latency(cmd.Context(), kinds, load)
				})
			})
		},
	}
	cmd.PreRunE = checks(f.validate, forwarders.validate, func() error {
		if cmd.Flags().Changed("rate") {
			loads = []measure.Load{{Rate: rate}}
		}
		for _, load := range loads {
			if err := within("--rate", load.Rate, 100, maxLatencyRate); err != nil {
				return err
			}
			if probes := (measure.Options{Runs: f.runs, Duration: f.duration}).Probes(load); probes > measure.MaxProbes {
				return fmt.Errorf("%s for so long makes %d frames, and the limit is %d: lower --runs or --duration", load, probes, measure.MaxProbes)
			}
		}
		return nil
	})
	f.add(cmd, 3, 500*time.Millisecond)
	f.addAgainst(cmd)
	forwarders.add(cmd, forwarder.Kinds)
	cmd.Flags().IntVar(&rate, "rate", 0, "measure only one steady load, of `N` frames a second")
	return cmd
}

func newLookupCommand() *cobra.Command {
	var f runFlags
	var quick bool
	cmd := &cobra.Command{
		Use:   "lookup",
		Short: "Measure lookups in the DFT",
		Long: `Measure hits, misses and inserts in a DFT of a thousand to ten million entries, beside Go's map.
It needs no root, and about 4 GB of memory without --quick.`,
		Example: "  pepswitch bench lookup --quick",
		Args:    cobra.NoArgs,
		PreRunE: checks(f.validate),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.report(cmd, func(o measure.Options) ([]result.Measurement, error) {
				sizes := []int{1000, 10_000, 100_000, 1_000_000, 10_000_000}
				if quick {
					sizes = series.UsualTableSizes
				}
				return series.Plan{Options: o}.Lookups(cmd.Context(), sizes)
			})
		},
	}
	f.add(cmd, 3, 100*time.Millisecond)
	cmd.Flags().BoolVar(&quick, "quick", false, "measure only a few sizes")
	return cmd
}

func newTCPCommand() *cobra.Command {
	var (
		f          runFlags
		forwarders forwarderFlag
		streams    []int
		names      []string
		setups     []measure.Setup
	)
	cmd := &cobra.Command{
		Use:   "tcp",
		Short: "Measure TCP between two hosts, beside Open vSwitch and a Linux bridge",
		Long: `Measure TCP between two hosts, in these set-ups:

  learning  one switch with a learning switch's rules, beside a bridge and Open vSwitch with segmentation offload
  normal    the same with actions=normal
  mpls      PE, P and PE, with pinning and labels, beside three bridges
  tuned     one switch on XDP or AF_XDP and one CPU, for hosts with checksum offload off and GRO on

All but the last have default veths, and pepswitch with its default flags.`,
		Example: "  sudo pepswitch bench tcp --streams 1,16",
		Args:    cobra.NoArgs,
		PreRunE: checks(f.validate, forwarders.validate, func() error {
			for _, name := range names {
				if !slices.Contains(measure.Setups, measure.Setup(name)) {
					return fmt.Errorf("unknown set-up %q: use one of %v", name, measure.Setups)
				}
			}
			setups = slices.DeleteFunc(slices.Clone(measure.Setups), func(s measure.Setup) bool {
				return len(names) > 0 && !slices.Contains(names, string(s))
			})
			for _, count := range streams {
				if err := within("--streams", count, 1, measure.MaxStreams); err != nil {
					return err
				}
			}
			return nil
		}),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return f.report(cmd, func(o measure.Options) ([]result.Measurement, error) {
				counts := slices.Compact(slices.Sorted(slices.Values(streams)))
				return series.Plan{Options: o}.TCPs(cmd.Context(), setups, forwarders.kinds(series.TCPKinds...), counts)
			})
		},
	}
	f.add(cmd, 3, time.Second)
	f.addAgainst(cmd)
	forwarders.add(cmd, series.TCPKinds)
	cmd.Flags().StringSliceVar(&names, "setup", nil, fmt.Sprintf("measure only these, of %v", measure.Setups))
	cmd.Flags().IntSliceVar(&streams, "streams", []int{1, 16}, "numbers of streams")
	return cmd
}
