package cli

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"pepswitch/controller"
	"pepswitch/internal/controllerconfig"
)

func newControllerCommand() *cobra.Command {
	var options controllerOptions
	cmd := &cobra.Command{
		Use:   "controller --config FILE",
		Short: "Run the controller that steers new flows around busy links",
		Long: `Run the controller in the foreground. It finds links by LLDP, measures their load, and gives new flows new
paths while running flows keep theirs. The file names the PEs and their client networks. Flags override it.

The switches keep forwarding when the controller stops, and it takes over their rules when it starts again.
SIGHUP reads the file again. A file with a fault changes nothing.`,
		Example: "  pepswitch controller --config examples/controller.yaml\n  pepswitch controller --config examples/controller.yaml --mode ecmp",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if options.path == "" {
				return usagef("--config is needed: it names the PEs and their client networks")
			}
			reload := make(chan os.Signal, 1)
			signal.Notify(reload, syscall.SIGHUP)
			defer signal.Stop(reload)
			signal.Ignore(syscall.SIGPIPE) // whatever reads the log may go
			return options.run(cmd.Context(), reload)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&options.path, "config", "", "read the network from this YAML `file`")
	flags.StringVar(&options.mode, "mode", "", "route as `mode` pinned (the default), or as the baseline reactive or ecmp")
	flags.StringVar(&options.listen, "listen", "", "accept switches on this `address`: tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH (default tcp:127.0.0.1:6653)")
	flags.StringVar(&options.view, "view", "", "serve the page, state and metrics on this `address`: HOST:PORT, unix:PATH or off (default 127.0.0.1:8653)")
	return cmd
}

type controllerOptions struct{ path, mode, listen, view string }

func (o controllerOptions) load() (controller.Config, error) {
	config, err := controllerconfig.Load(o.path)
	if err != nil {
		return config, usageError{err}
	}
	config.Mode = cmp.Or(controller.Mode(strings.ToLower(o.mode)), config.Mode)
	config.Listen, config.View = cmp.Or(o.listen, config.Listen), cmp.Or(o.view, config.View)
	return config, nil
}

func (o controllerOptions) run(ctx context.Context, reload <-chan os.Signal) error {
	config, err := o.load()
	if err != nil {
		return err
	}
	c, err := controller.Start(config)
	if fault, ok := errors.AsType[*controller.ConfigError](err); ok { // the file was sound
		return usagef("--%s: %s", fault.Path, fault.Cause)
	} else if err != nil {
		return err
	}
	slog.Info("waiting for switches", "on", c.ListenAddr().Network()+":"+c.ListenAddr().String(), "mode", c.State().Mode)
	if address := c.ViewAddr(); address != nil && address.Network() == "tcp" {
		slog.Info("serving the view", "at", "http://"+address.String()+"/")
	}
	for {
		select {
		case <-ctx.Done():
			return c.Close()
		case <-reload:
		}
		if config, err = o.load(); err == nil {
			err = c.Reload(config)
		}
		if err != nil {
			slog.Error("the configuration stays as it was", "error", err)
		} else {
			slog.Info("configuration reloaded", "file", o.path)
		}
	}
}
