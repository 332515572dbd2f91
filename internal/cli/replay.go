package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/display"
	"pepswitch/internal/replay"
)

func newReplayCommand() *cobra.Command {
	var setup replay.Setup
	var inputs []replay.Input
	var dir string
	cmd := &cobra.Command{
		Use:   "replay --flows FILE --in PORT=CAPTURE... --out DIR",
		Short: "Run captures through the pipeline, without root or interfaces",
		Long: `Run pcap or pcapng files through the switch's own pipeline. Timeouts and meters
follow the captures' clock. What leaves a port goes to DIR/PORT.pcap, and what
would go to a controller goes to DIR/controller.pcap.`,
		Example: "  pepswitch replay --flows pe.flows --in 1=client.pcap --in 2=core.pcapng --out result",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if setup.RuleFile == "" || len(inputs) == 0 || dir == "" {
				return usagef("replay needs --flows, --in and --out")
			}
			result, err := replay.Run(cmd.Context(), setup, inputs, dir)
			if err != nil {
				return err
			}
			return printResult(cmd, result, printReplay)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	declareOfflineFlags(flags, &setup, "`FILE` of rules, groups and meters")
	repeatedFlag(flags, &inputs, "in", parseReplayInput, "a capture and the port by which it arrives, as `PORT=FILE`; may repeat")
	flags.StringVar(&dir, "out", "", "`DIR` for the resulting captures")
	declareTableFlags(flags, &setup.Switch)
	addJSONFlag(cmd)
	return cmd
}

// declareOfflineFlags declares the flags that replay and trace share.
func declareOfflineFlags(flags *pflag.FlagSet, setup *replay.Setup, flowsUsage string) {
	const leastMTU = 68
	setup.Names = flowtable.PortNames{}
	pathFlag(flags, &setup.RuleFile, "flows", flowsUsage)
	repeatedFlag(flags, &setup.Ports, "port", func(text string) (uint32, error) {
		digits, name, named := strings.Cut(text, "=")
		number, err := control.ParsePortNumber(digits)
		if named {
			setup.Names[strings.TrimSpace(name)] = number
		}
		return number, err
	}, "a port as `NUMBER[=NAME]`: one more to flood to, or the number of one that the rules call by name; may repeat")
	parsedFlag(flags, &setup.MTU, "mtu", fmt.Sprint(dataplane.MaxMTU), wholeNumber(leastMTU, dataplane.MaxMTU), "the MTU in `BYTES` of the ports for --flows")
}

func parseReplayInput(text string) (replay.Input, error) {
	port, path, _ := strings.Cut(text, "=")
	if path == "" {
		return replay.Input{}, errors.New("want PORT=FILE")
	}
	number, err := control.ParsePortNumber(port)
	return replay.Input{Port: number, Path: path}, err
}

func printReplay(w io.Writer, result replay.Result) error {
	page := new(display.Page)
	page.Linef("%d frames in %.3f s of capture time; %d flows pinned at the end", result.Frames, result.Seconds, result.PinnedFlows)
	if result.Padded > 0 {
		page.Linef("%d frames were captured only in part, and zeros stand for the rest", result.Padded)
	}
	page.Table("FILE", "FRAMES")
	for _, file := range result.Files {
		page.Row(file.Path, file.Frames)
	}
	addCounters(page, "EVENT", result.Events)
	addCounters(page, "DROPPED", result.Drops)
	return page.Print(w)
}
