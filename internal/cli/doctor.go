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
		Use:   "doctor [INTERFACE...]",
		Short: "Check the host and its interfaces, and say how to mend them",
		Long: `Check the kernel, privileges and interfaces. It changes nothing.

It checks the interfaces that are named; or else a running switch's ports; or,
with no switch running, every Ethernet interface. The exit status is 1 if there
is a problem that keeps a switch or a port from starting.`,
		Example: "  sudo pepswitch doctor eth1 eth2\n  sudo pepswitch doctor --name pe1",
	}
	name := addNameFlag(cmd)
	addJSONFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, interfaces []string) error {
		checks, err := examine(cmd.Context(), *name, interfaces)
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

func examine(ctx context.Context, name string, interfaces []string) (checks []doctor.Check, err error) {
	switch {
	case name != "" && len(interfaces) > 0:
		return nil, usagef("give either --name or interfaces")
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
