package bench

import (
	"github.com/spf13/cobra"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/series"
	"pepswitch/internal/display"
)

// formatFlags choose how a report is printed.
type formatFlags struct{ json, csv bool }

func (f *formatFlags) add(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&f.json, "json", false, "print JSON")
	cmd.Flags().BoolVar(&f.csv, "csv", false, "print CSV")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
}

func (f *formatFlags) print(cmd *cobra.Command, report *result.Report) error {
	switch {
	case f.json:
		report.SetMpps(string(forwarder.Pepswitch))
		return display.JSON(cmd.OutOrStdout(), report)
	case f.csv:
		return report.WriteCSV(cmd.OutOrStdout())
	}
	return series.Print(cmd.OutOrStdout(), report)
}

func newReportCommand() *cobra.Command {
	var format formatFlags
	var out string
	cmd := &cobra.Command{
		Use:     "report RESULT.json",
		Short:   "Print a saved result",
		Example: "  pepswitch bench report docs/performance/results.json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			report, err := result.Read(args[0])
			if err == nil && out != "" {
				err = series.Publish(report, out)
			}
			if err != nil {
				return err
			}
			return format.print(cmd, report)
		},
	}
	format.add(cmd)
	cmd.Flags().StringVar(&out, "out", "", "also write JSON, CSV, Markdown and plots into `FOLDER`")
	return cmd
}

func newCompareCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "compare OLD.json NEW.json",
		Short: "Compare two saved results",
		Long: `Compare two saved results. A measurement counts as better or worse only if the ranges of its runs
do not overlap. Machines drift, so to judge a change to the switch prefer ` + "`bench rate --against`.",
		Example: "  pepswitch bench compare before.json after.json",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			before, err := result.Read(args[0])
			if err != nil {
				return err
			}
			after, err := result.Read(args[1])
			if err != nil {
				return err
			}
			if asJSON {
				return display.JSON(cmd.OutOrStdout(), result.Compare(before, after))
			}
			return result.Compare(before, after).Print(cmd.OutOrStdout())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
