// Package cli is the pepswitch command line: a file for each command, listed in commands.go.
//
// A command does its work in RunE, prints to cmd.OutOrStdout, logs to slog.Default and stops when cmd.Context ends.
// The error that it returns decides the exit status.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"pepswitch/internal/display"
)

const (
	statusDone   = 0
	statusFailed = 1
	statusUsage  = 2
)

// usageError is a fault in the command line that only the command itself can find.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// exitStatus ends the program with that status and no message, for a command that has already said what is wrong.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// Main runs the command line and returns the exit status. The first SIGINT or SIGTERM ends the command's context, so
// that it can clean up; a second one ends the process.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop)
	return execute(ctx, args, os.Stdin, os.Stdout, os.Stderr)
}

func execute(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...)) // Given nil, cobra reads os.Args.
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)

	// Whatever cobra refuses before a command starts is wrong usage.
	started := false
	visit(root, func(cmd *cobra.Command) {
		if run := cmd.RunE; run != nil {
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				started = true
				return run(cmd, args)
			}
		}
	})

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return statusDone
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	fmt.Fprintf(stderr, "pepswitch: %s\n", display.SafeLines(strings.TrimSpace(err.Error())))
	if started && !errors.As(err, new(usageError)) {
		return statusFailed
	}
	fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	return statusUsage
}

func newRootCommand() *cobra.Command {
	var level slog.Level
	root := &cobra.Command{
		Use:   "pepswitch",
		Short: "A software MPLS edge and core switch on AF_XDP, programmed over OpenFlow",
		Example: `  sudo pepswitch demo
  sudo pepswitch run --port eth1 --port eth2 --controller tcp:127.0.0.1
  sudo pepswitch show`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRun: func(cmd *cobra.Command, _ []string) {
			slog.SetDefault(slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: &level})))
		},
	}
	root.PersistentFlags().TextVar(&level, "log-level", slog.LevelInfo, "least `LEVEL` to log: debug, info, warn or error")
	addCommands(root)
	visit(root, func(cmd *cobra.Command) {
		if cmd.HasParent() && !cmd.Runnable() {
			// Left alone, cobra answers a mistyped subcommand with the help and status 0.
			cmd.Args = cobra.NoArgs
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		}
	})
	return root
}

func visit(cmd *cobra.Command, do func(*cobra.Command)) {
	do(cmd)
	for _, child := range cmd.Commands() {
		visit(child, do)
	}
}
