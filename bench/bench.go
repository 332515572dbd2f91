// Package bench is the `pepswitch bench` command. docs/performance.md describes its method.
package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/series"
)

const (
	// fullRuns is the fewest that give an interval its confidence.
	fullRuns = 5
	// The full series may spend this much on further rounds of noisy cases, and more with each section, so that
	// an early one cannot take it all.
	firstSpare, sectionSpare = 30 * time.Second, 8 * time.Second
)

type seriesFlags struct {
	runFlags
	full bool
	only []string
	out  string
}

// Command returns `pepswitch bench` with its subcommands. They refuse a wrong command line before RunE.
// The switch that they measure is the running executable, which must therefore be pepswitch.
func Command() *cobra.Command {
	var f seriesFlags
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the switch beside its limits and Open vSwitch",
		Long: `Measure the switch beside its limits and Open vSwitch.
It takes about four minutes, or about twenty with --full, and wants an idle machine.
All traffic stays in network namespaces of its own.`,
		Example: `  sudo pepswitch bench
  sudo pepswitch bench --full --out results
  sudo pepswitch bench --full --out results --only latency,tcp
  sudo pepswitch bench --only flowmods,memory --against ./old-pepswitch`,
		Args:    cobra.NoArgs,
		PreRunE: checks(f.runFlags.validate, f.validate),
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.add(cmd, 3, 400*time.Millisecond)
	f.addAgainst(cmd)
	cmd.Flags().BoolVar(&f.full, "full", false, fmt.Sprintf("add the sweeps and the slow cases; make %d runs, and more of noisy cases", fullRuns))
	cmd.Flags().StringSliceVar(&f.only, "only", nil, fmt.Sprintf("run only these `SECTIONS`, of %v", sectionNames()))
	cmd.Flags().StringVar(&f.out, "out", "", "write JSON, CSV, Markdown and plots into `FOLDER`; with --only, keep its other results")
	cmd.AddCommand(newRateCommand(), newLatencyCommand(), newLookupCommand(), newTCPCommand(),
		newGenCommand(), newSinkCommand(), newReportCommand(), newCompareCommand())
	return cmd
}

func sectionNames() (names []string) {
	for _, section := range series.Sections {
		names = append(names, section.Name)
	}
	return names
}

func (f *seriesFlags) validate() error {
	for _, name := range f.only {
		if !slices.Contains(sectionNames(), name) {
			return fmt.Errorf("unknown section %q: use one of %v", name, sectionNames())
		}
	}
	return nil
}

func (f *seriesFlags) sections() []series.Section {
	return slices.DeleteFunc(slices.Clone(series.Sections), func(s series.Section) bool {
		if len(f.only) > 0 {
			return !slices.Contains(f.only, s.Name)
		}
		return s.FullOnly && !f.full || s.CPUs > runtime.NumCPU()
	})
}

func (f *seriesFlags) run(cmd *cobra.Command) error {
	options, err := f.options(cmd)
	if err != nil {
		return err
	}
	spare := firstSpare
	if f.full && !cmd.Flags().Changed("runs") {
		options.Runs, options.Spare = fullRuns, &spare
	}
	report, err := f.startReport()
	if err != nil {
		return err
	}
	var failures error
	start, sections := time.Now(), f.sections()
	for i, section := range sections {
		fmt.Fprintf(options.Progress, "== %s (%d of %d, after %.0f s)\n", section.Name, i+1, len(sections), time.Since(start).Seconds())
		spare += sectionSpare
		measurements, err := section.Run(series.Plan{Options: options, Full: f.full}, cmd.Context())
		if err != nil && (cmd.Context().Err() != nil || errors.Is(err, fs.ErrPermission)) {
			return err
		}
		if err != nil {
			fmt.Fprintln(options.Progress, "failed:", err)
			failures = errors.Join(failures, fmt.Errorf("section %s: %w", section.Name, err))
			continue
		}
		// After each section, so that an interruption loses nothing.
		if report.Merge(measurements); f.out != "" {
			if err := series.Publish(report, f.out); err != nil {
				return err
			}
		}
	}
	return errors.Join(failures, f.print(cmd, report))
}

// startReport returns an empty report, or the one in --out if only some of it is to be measured again.
func (f *seriesFlags) startReport() (*result.Report, error) {
	report := newReport()
	if f.out == "" {
		return report, nil
	}
	if err := os.MkdirAll(f.out, 0o755); err != nil || len(f.only) == 0 {
		return report, err
	}
	path := filepath.Join(f.out, series.ResultsFile)
	earlier, err := result.Read(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return report, nil
	case err != nil:
		return nil, err
	case earlier.Conditions() != report.Conditions():
		return nil, fmt.Errorf("%s was measured on %s, and this is %s: run every section, or choose another folder",
			path, earlier.Conditions(), report.Conditions())
	}
	report.Measurements = earlier.Measurements
	return report, nil
}
