package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/internal/display"
	"pepswitch/internal/lab"
)

const defaultLab = "lab"

func newLabCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lab",
		Short: "Run a whole network of switches, hosts and the controller on this machine",
		Example: `  sudo pepswitch lab up
  sudo pepswitch lab pingall
  sudo pepswitch lab down`,
	}
	cmd.PersistentFlags().String("name", defaultLab, "the lab's `NAME`, so that several can run at once")
	cmd.AddCommand(newLabUpCommand(), newLabStatusCommand(), newLabExecCommand(), newLabPingallCommand(), newLabLoadCommand(),
		newLabCaptureCommand(), newLabLinkCommand(), newLabDownCommand(), newLabRelayCommand())
	return cmd
}

func labName(cmd *cobra.Command) (string, error) {
	name := cmd.Flag("name").Value.String()
	if err := lab.CheckName(name); err != nil {
		return "", usageError{err}
	}
	return name, nil
}

// withLab makes a RunE that works on the running lab.
func withLab(run func(*cobra.Command, *lab.Lab, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		name, err := labName(cmd)
		if err != nil {
			return err
		}
		l, err := lab.Open(name)
		if errors.Is(err, lab.ErrNotUp) {
			if others := lab.Names(); len(others) > 0 {
				return fmt.Errorf("%w; --name chooses among the labs that are: %s", err, strings.Join(others, ", "))
			}
			return fmt.Errorf("%w: start it with `pepswitch lab up%s`", err, labFlag(name))
		}
		if err != nil {
			return err
		}
		defer l.Close()
		return run(cmd, l, args)
	}
}

// labFlag is what a suggested command needs to reach a lab.
func labFlag(name string) string {
	if name == defaultLab {
		return ""
	}
	return " --name " + name
}

func newLabExecCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "exec NODE -- COMMAND [ARG...]",
		Short: "Run a command on a host, or in a switch's namespace",
		Example: `  sudo pepswitch lab exec h1 -- ping -c 3 198.18.2.2
  sudo pepswitch lab exec h1 -- bash`,
		Args: cobra.MinimumNArgs(2),
		RunE: withLab(func(cmd *cobra.Command, l *lab.Lab, args []string) error {
			ns, err := l.Namespace(args[0])
			if err != nil {
				return err
			}
			return ns.Exec(args[1:])
		}),
	}
}

func newLabPingallCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "pingall",
		Short:   "Ping every host from every other in IPv4 and IPv6, and fail if any pair fails",
		Example: "  sudo pepswitch lab pingall",
		Args:    cobra.NoArgs,
		RunE: withLab(func(cmd *cobra.Command, l *lab.Lab, _ []string) error {
			pings, err := l.PingAll(cmd.Context())
			if err != nil {
				return err
			}
			result := pingallResult{Pings: len(pings), Failed: []lab.Ping{}}
			for _, ping := range pings {
				if !ping.OK {
					result.Failed = append(result.Failed, ping)
				}
			}
			if err := printResult(cmd, result, printPingall); err != nil || len(result.Failed) == 0 {
				return err
			}
			return exitStatus(statusFailed)
		}),
	}
	addJSONFlag(cmd)
	return cmd
}

type pingallResult struct {
	Pings  int        `json:"pings"`
	Failed []lab.Ping `json:"failed"`
}

func printPingall(w io.Writer, result pingallResult) error {
	for _, ping := range result.Failed {
		fmt.Fprintf(w, "%s cannot reach %s at %s\n", display.Safe(ping.From), display.Safe(ping.To), ping.Address)
	}
	_, err := fmt.Fprintf(w, "%d of %d pings answered, in IPv4 and IPv6\n", result.Pings-len(result.Failed), result.Pings)
	return err
}

func newLabLinkCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "link A B up|down",
		Short:   "Cut or mend the link between two switches",
		Example: "  sudo pepswitch lab link west north down",
		Args: cobra.MatchAll(cobra.ExactArgs(3), func(_ *cobra.Command, args []string) error {
			if !strings.EqualFold(args[2], "up") && !strings.EqualFold(args[2], "down") {
				return fmt.Errorf("%q is not up or down", args[2])
			}
			return nil
		}),
		RunE: withLab(func(_ *cobra.Command, l *lab.Lab, args []string) error {
			return l.SetLink(args[0], args[1], strings.EqualFold(args[2], "up"))
		}),
	}
}

func newLabDownCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "down",
		Short:   "Remove the lab and end all that runs in it, after a crash too",
		Example: "  sudo pepswitch lab down",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			name, err := labName(cmd)
			if err != nil {
				return err
			}
			found, err := lab.Down(name)
			if err == nil && !found {
				fmt.Fprintf(cmd.ErrOrStderr(), "No lab named %q was up.\n", name)
			}
			return err
		},
	}
}

func newLabRelayCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "relay SOCKET tcp:HOST[:PORT]",
		Hidden: true, // `lab up --controller` runs it
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return lab.Relay(cmd.Context(), args[0], args[1])
		},
	}
}
