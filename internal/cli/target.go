package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/internal/control"
	"pepswitch/internal/rundir"
)

// forSwitch makes cmd a command for a running switch: it takes --name and --json, and run gets that switch's client.
func forSwitch(cmd *cobra.Command, run func(client *control.Client, args []string) error) *cobra.Command {
	name := addNameFlag(cmd)
	addJSONFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		client, err := chooseSwitch(*name)
		if err != nil {
			return err
		}
		return suggestSwitches(run(client, args))
	}
	return cmd
}

// suggestSwitches adds the names of those that run to an error about a switch that does not.
func suggestSwitches(err error) error {
	if errors.Is(err, control.ErrNotRunning) {
		if others := rundir.Running(); len(others) > 0 {
			return fmt.Errorf("%w; these are: %s", err, strings.Join(others, ", "))
		}
	}
	return err
}

func addNameFlag(cmd *cobra.Command) *string {
	name := new(string)
	parsedFlag(cmd.Flags(), name, "name", "", checked(rundir.CheckName), "the switch's `NAME` (default: the only one that runs)")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("name", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return rundir.Running(), cobra.ShellCompDirectiveNoFileComp
	}))
	return name
}

func chooseSwitch(name string) (*control.Client, error) {
	if name != "" {
		return control.Dial(name), nil
	}
	switch running := rundir.Running(); len(running) {
	case 0:
		return nil, fmt.Errorf("no switch is running (none has a socket in %s); 'pepswitch run' starts one", rundir.Path())
	case 1:
		return control.Dial(running[0]), nil
	default:
		return nil, usagef("several switches are running; give --name and one of: %s", strings.Join(running, ", "))
	}
}
