package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/internal/display"
	"pepswitch/internal/lab"
)

const (
	maxLoadMbps     = 100_000
	maxLoadDuration = time.Hour
)

func newLabLoadCommand() *cobra.Command {
	var mbps int
	var duration time.Duration
	cmd := &cobra.Command{
		Use:   "load",
		Short: "Send TCP between the hosts for a while, and print what each path carried",
		Example: `  sudo pepswitch lab load
  sudo pepswitch lab load --mbps 50 --duration 5m`,
		Args: cobra.NoArgs,
		RunE: withLab(func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
			offered := cmp.Or(float64(mbps), l.UsualMbps())
			fmt.Fprintf(cmd.ErrOrStderr(), "Offering %.4g Mbit/s of TCP for %v; Ctrl-C ends it sooner.\n", offered, duration)
			if l.Page() != "" {
				fmt.Fprintf(cmd.ErrOrStderr(), "Watch the flows move at %s\n", l.Page())
			}
			load, err := l.Load(cmd.Context(), offered, duration)
			if err != nil {
				return err
			}
			if err := printResult(cmd, load, printLoad); err != nil || load.DeliveredMbps > 0 {
				return err
			}
			return exitStatus(statusFailed)
		}),
	}
	parsedFlag(cmd.Flags(), &mbps, "mbps", "", wholeNumber(1, maxLoadMbps),
		"offer `N` Mbit/s in all (default: more than one path from each PE carries, up to 300)")
	parsedFlag(cmd.Flags(), &duration, "duration", "30s", parseLoadDuration, "send for this `TIME`")
	addJSONFlag(cmd)
	return cmd
}

func parseLoadDuration(text string) (time.Duration, error) {
	duration, err := parseDurationOrSeconds(text)
	if err == nil && (duration < time.Second || duration > maxLoadDuration) {
		err = errors.New("want a time from 1s to 1h")
	}
	return duration, err
}

func printLoad(w io.Writer, load lab.Load) error {
	table := display.NewTable(w, "PATH", "MBIT/S", "PINNED FLOWS")
	for _, path := range load.Paths {
		table.Row(strings.Join(path.Switches, " > "), fmt.Sprintf("%.1f", path.Mbps), path.Flows)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%d flows delivered %.1f Mbit/s over %.0f s\n", load.Flows, load.DeliveredMbps, load.Seconds)
	return err
}
