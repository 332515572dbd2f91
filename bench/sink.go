package bench

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/openloop"
	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

type sinkResult struct {
	Received uint64  `json:"received"`
	Seconds  float64 `json:"seconds"`
	PeakRate float64 `json:"peak_rate"` // in the busiest second
}

type sinkFlags struct {
	port     string
	duration time.Duration
	json     bool
}

func newSinkCommand() *cobra.Command {
	var f sinkFlags
	cmd := &cobra.Command{
		Use:   "sink --port INTERFACE",
		Short: "Count the frames of `bench gen` that arrive at an interface",
		Long: `Count and drop the frames of ` + "`bench gen`" + ` that arrive at the named interface, under any labels or tags.
The host still gets all other frames. The interface is promiscuous until the command ends.`,
		Example: "  sudo pepswitch bench sink --port k0 --duration 30s",
		Args:    cobra.NoArgs,
		PreRunE: checks(f.validate),
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	cmd.Flags().StringVar(&f.port, "port", "", "`INTERFACE` to count on")
	cmd.Flags().DurationVar(&f.duration, "duration", time.Minute, "how long to count, unless interrupted")
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	return cmd
}

func (f *sinkFlags) validate() error {
	if f.port == "" {
		return errors.New("name the interface to count on with --port")
	}
	return within("--duration", f.duration, minDuration, maxDuration)
}

func (f *sinkFlags) run(cmd *cobra.Command) error {
	sink, err := openloop.OpenSink(f.port)
	if err != nil {
		return err
	}
	defer sink.Close()
	fmt.Fprintf(cmd.ErrOrStderr(), "counting on %s\n", display.Safe(f.port))
	var total sinkResult
	start := time.Now()
	for last := start; last.Sub(start) < f.duration && cmd.Context().Err() == nil; {
		select {
		case <-time.After(min(time.Second, f.duration-last.Sub(start))):
		case <-cmd.Context().Done():
		}
		received, err := sink.Frames()
		if err != nil {
			return err
		}
		now := time.Now()
		rate := float64(received-total.Received) / now.Sub(last).Seconds()
		fmt.Fprintf(cmd.ErrOrStderr(), "%s frames/s\n", result.Number(rate))
		total, last = sinkResult{received, now.Sub(start).Seconds(), max(total.PeakRate, rate)}, now
	}
	if f.json {
		return display.JSON(cmd.OutOrStdout(), total)
	}
	fmt.Fprintf(cmd.OutOrStdout(), "received %d frames in %.1f s, at most %s a second\n", total.Received, total.Seconds, result.Number(total.PeakRate))
	return nil
}
