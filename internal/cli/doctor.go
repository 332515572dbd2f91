package cli

import (
	"cmp"
	"context"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"pepswitch/internal/control"
	"pepswitch/internal/display"
	"pepswitch/internal/doctor"
	"pepswitch/internal/rundir"
)

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [--loop] [INTERFACE...]",
		Short: "Check the host and its interfaces, and say how to mend them",
		Long: `Check the kernel, privileges and interfaces. Without --loop it changes nothing.

It checks the interfaces that are named; or else a running switch's ports; or,
with no switch running, every Ethernet interface. The exit status is 1 if there
is a problem that keeps a switch or a port from starting.

With --loop it takes over two interfaces that have a cable between them. In each
mode that they offer, zero-copy too, it sends numbered frames of every size up to
the MTU, plain, tagged, labelled and LLDP, from every CPU. It reports what arrived,
and the exit status is 1 if any frame did not.`,
		Example: "  sudo pepswitch doctor eth1 eth2\n  sudo pepswitch doctor --name pe1\n  sudo pepswitch doctor --loop eth1 eth2",
	}
	name := addNameFlag(cmd)
	loop := cmd.Flags().Bool("loop", false, "send test frames through a cable between the two interfaces")
	addJSONFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, interfaces []string) error {
		checks, err := examine(cmd.Context(), *name, *loop, interfaces)
		if err != nil {
			return suggestSwitches(err)
		}
		if err := printResult(cmd, checks, printChecks); err != nil {
			return err
		}
		if slices.ContainsFunc(checks, func(check doctor.Check) bool { return check.Status == doctor.Problem }) {
			return exitStatus(statusFailed)
		}
		return nil
	}
	return cmd
}

func examine(ctx context.Context, name string, loop bool, interfaces []string) (checks []doctor.Check, err error) {
	switch {
	case name != "" && len(interfaces) > 0:
		return nil, usagef("give either --name or interfaces")
	case loop && len(interfaces) != 2:
		return nil, usagef("--loop needs the two interfaces that the cable joins")
	case loop:
		return doctor.Loop(ctx, [2]string(interfaces))
	case len(interfaces) > 0:
	case name != "" || len(rundir.Running()) > 0:
		var client *control.Client
		if client, err = chooseSwitch(name); err != nil {
			return nil, err
		}
		return client.Examine(ctx)
	default:
		if interfaces, err = doctor.Candidates(); err != nil {
			return nil, err
		}
	}
	checks = doctor.Host()
	for _, name := range interfaces {
		checks = append(checks, doctor.Interface(name)...)
	}
	return checks, nil
}

func printChecks(w io.Writer, checks []doctor.Check) error {
	page := new(display.Page)
	page.Table("WHERE", "CHECK", "STATUS", "FINDING")
	for _, check := range checks {
		page.Row(cmp.Or(check.Interface, "host"), check.Name, check.Status, check.Finding)
		if check.Remedy != "" {
			page.Row("", "", "", "  $ "+check.Remedy)
		}
	}
	return page.Print(w)
}
