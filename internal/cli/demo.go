package cli

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"pepswitch/internal/demo"
	"pepswitch/internal/display"
)

const demoIntroduction = `Four switches, programmed over OpenFlow. West pins each new flow to a label.

                    +-- north (P) --+
  h1 -- west (PE) --+               +-- east (PE) -- h2
                    +-- south (P) --+

`

const demoRow = "%-35s%22s%24s\n"

func newDemoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "demo",
		Short:   "Watch running TCP flows keep their path while new ones move",
		Example: "  sudo pepswitch demo",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			story := cmd.OutOrStdout()
			if wantsJSON(cmd) {
				story = io.Discard
			}
			steps := 0
			result, err := demo.Run(cmd.Context(), "", func(step demo.Step) {
				if steps++; steps == 1 {
					fmt.Fprint(story, demoIntroduction)
					fmt.Fprintf(story, demoRow, "", fmt.Sprint("north, label ", demo.NorthLabel), fmt.Sprint("south, label ", demo.SouthLabel))
				}
				fmt.Fprintf(story, demoRow, fmt.Sprintf("%d. %s", steps, step.Action), demoPath(step.North), demoPath(step.South))
			})
			if err != nil {
				return err
			}
			if err := printResult(cmd, result, printDemoChecks); err != nil || result.OK {
				return err
			}
			return exitStatus(statusFailed)
		},
	}
	addJSONFlag(cmd)
	return cmd
}

func demoPath(path demo.Path) string {
	return fmt.Sprintf("%d flows, %3.0f Mbit/s", path.Flows, path.Mbps)
}

func printDemoChecks(w io.Writer, result demo.Result) error {
	fmt.Fprintln(w)
	table := display.NewTable(w)
	for _, check := range result.Checks {
		verdict := "ok"
		if !check.OK {
			verdict = "FAILED"
		}
		table.Row(verdict, check.Claim+":", check.Evidence)
	}
	return table.Flush()
}
