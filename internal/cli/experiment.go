package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"pepswitch/bench/experiment"
	"pepswitch/controller"
)

func newExperimentCommand() *cobra.Command {
	config := experiment.Defaults()
	var modes []string
	var out string
	cmd := &cobra.Command{
		Use:   "experiment",
		Short: "Repeat the paper's evaluation with real switches and real TCP",
		Long: `Repeat the paper's evaluation with real switches and real TCP.

The same flows cross the same network under each mode of the controller. --load, --warn and --cong
take lists, and every combination is run. Ctrl-C keeps the runs that have ended.`,
		Example: `  sudo pepswitch experiment --duration 20s --out results
  sudo pepswitch experiment --duration 20s --load 0.5,1,2`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			config.Modes, config.Version = nil, version()
			for _, mode := range modes {
				config.Modes = append(config.Modes, controller.Mode(strings.ToLower(mode)))
			}
			if err := config.Validate(); err != nil {
				return usageError{err}
			}
			return runExperiment(cmd, config, out)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Topology, "topology", config.Topology, "a topology's `FILE`, or a built-in one's name")
	flags.BoolVar(&config.SpreadPEs, "spread-pes", false, "pick PEs that are as far apart as possible, and not from all nodes alike")
	flags.Var((*secondsFlag)(&config.Seconds), "duration", "the `TIME` of each run, of which a tenth is warm-up")
	flags.IntVar(&config.Runs, "runs", config.Runs, "the number of seeds; two or more give confidence intervals")
	flags.Uint64Var(&config.Seed, "seed", config.Seed, "the first seed, which picks PEs and flows")
	flags.Float64Var(&config.Scale, "scale", config.Scale, "multiplies link rates and flow sizes; 1 is the paper's")
	flags.Float64SliceVar(&config.Loads, "load", config.Loads, "`FACTORS` for the arrival rate")
	flags.Float64SliceVar(&config.Warning, "warn", config.Warning, "warning thresholds, as `SHARES` of a link")
	flags.Float64SliceVar(&config.Congestion, "cong", config.Congestion, "congestion thresholds, as `SHARES` of a link")
	for name, values := range map[string][]float64{"load": config.Loads, "warn": config.Warning, "cong": config.Congestion} {
		flags.Lookup(name).DefValue = fmt.Sprint(values[0]) // not [0.400000]
	}
	flags.StringSliceVar(&modes, "mode", []string{"pinned", "reactive", "ecmp"}, "the `MODES` to run")
	flags.StringVar(&out, "out", "", "write JSON, CSV and plots into `DIR`")
	addJSONFlag(cmd)
	return cmd
}

func runExperiment(cmd *cobra.Command, config experiment.Config, out string) error {
	if out != "" {
		// Find out now, and not after the runs.
		if err := os.MkdirAll(out, 0o755); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
		if err := unix.Access(out, unix.W_OK); err != nil {
			return fmt.Errorf("--out: write to %s: %w", out, err)
		}
	}
	progress := newProgressLine(cmd.ErrOrStderr())
	config.Progress = progress.show
	result, err := experiment.Run(cmd.Context(), config)
	progress.clear()
	if len(result.Runs) == 0 {
		return err
	}
	if out != "" {
		err = errors.Join(err, result.Save(out))
	}
	return errors.Join(err, printResult(cmd, result, func(w io.Writer, r *experiment.Result) error { return r.WriteText(w) }))
}

// secondsFlag takes "90s", "2m", or a bare number of seconds.
type secondsFlag float64

func (s *secondsFlag) Type() string   { return "duration" }
func (s *secondsFlag) String() string { return fmt.Sprintf("%gs", float64(*s)) }

func (s *secondsFlag) Set(text string) error {
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil {
		var duration time.Duration
		duration, err = time.ParseDuration(text)
		seconds = duration.Seconds()
	}
	*s = secondsFlag(seconds)
	return err
}

// progressLine rewrites one line on a terminal. Elsewhere it prints a line for each step.
type progressLine struct {
	w        io.Writer
	terminal bool
	step     string
}

func newProgressLine(w io.Writer) *progressLine {
	file, ok := w.(*os.File)
	return &progressLine{w: w, terminal: ok && term.IsTerminal(int(file.Fd()))}
}

func (p *progressLine) show(step string, left time.Duration) {
	text := fmt.Sprintf("%s; %v left", step, left.Round(time.Second))
	if p.terminal {
		p.clear()
		fmt.Fprint(p.w, text)
	} else if step != p.step {
		fmt.Fprintln(p.w, text)
	}
	p.step = step
}

func (p *progressLine) clear() {
	if p.terminal {
		fmt.Fprint(p.w, "\r\x1b[K")
	}
}
