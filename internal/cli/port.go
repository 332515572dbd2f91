package cli

import (
	"context"
	"io"

	"github.com/spf13/cobra"

	"pepswitch/internal/control"
	"pepswitch/internal/display"
)

func newPortCommand() *cobra.Command {
	add := &cobra.Command{
		Use:     "add [NUMBER=]INTERFACE",
		Short:   "Add a port; without a number it takes the lowest that is free",
		Example: "  sudo pepswitch port add 3=eth3",
	}
	remove := &cobra.Command{
		Use:     "del {NUMBER | INTERFACE}",
		Aliases: []string{"delete"},
		Short:   "Remove a port; rules that name it stay",
		Example: "  sudo pepswitch port del eth3",
	}
	cmd := &cobra.Command{Use: "port", Short: "Add or remove a port", Example: add.Example + "\n" + remove.Example}
	cmd.AddCommand(changingPort(add, "added", (*control.Client).AddPort), changingPort(remove, "removed", (*control.Client).RemovePort))
	return cmd
}

func changingPort(cmd *cobra.Command, verb string, change func(*control.Client, context.Context, string) (control.Port, error)) *cobra.Command {
	cmd.Args = cobra.ExactArgs(1)
	return forSwitch(cmd, func(client *control.Client, args []string) error {
		if _, err := control.ParsePortSpec(args[0]); err != nil {
			return usageError{err}
		}
		port, err := change(client, cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return printResult(cmd, port, func(w io.Writer, port control.Port) error {
			page := new(display.Page)
			page.Linef("%s port %s (%s)", verb, portNumber(port.Number), port.Name)
			return page.Print(w)
		})
	})
}
