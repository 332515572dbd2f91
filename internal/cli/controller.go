package cli

import (
	"cmp"
	"errors"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/controller"
	"pepswitch/internal/controllerconfig"
)

func newControllerCommand() *cobra.Command {
	var path, mode, listen, view string
	cmd := &cobra.Command{
		Use:   "controller --config FILE",
		Short: "Run the controller that steers new flows around busy links",
		Long: `Run the controller in the foreground. It finds links by LLDP, measures their load, and gives new flows new
paths while running flows keep theirs. The file names the PEs and their client networks. Flags override it.

The switches keep forwarding when the controller stops, and it takes over their rules when it starts again.`,
		Example: "  pepswitch controller --config examples/controller.yaml\n  pepswitch controller --config examples/controller.yaml --mode ecmp",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if path == "" {
				return usagef("--config is needed: it names the PEs and their client networks")
			}
			config, err := controllerconfig.Load(path)
			if err != nil {
				return usageError{err}
			}
			config.Mode = cmp.Or(controller.Mode(strings.ToLower(mode)), config.Mode)
			config.Listen, config.View = cmp.Or(listen, config.Listen), cmp.Or(view, config.View)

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
			<-cmd.Context().Done()
			return c.Close()
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&path, "config", "", "read the network from this YAML `file`")
	flags.StringVar(&mode, "mode", "", "route as `mode` pinned (the default), or as the baseline reactive or ecmp")
	flags.StringVar(&listen, "listen", "", "accept switches on this `address`: tcp:HOST:PORT or unix:PATH (default tcp:127.0.0.1:6653)")
	flags.StringVar(&view, "view", "", "serve the page, state and metrics on this `address`: HOST:PORT, unix:PATH or off (default 127.0.0.1:8653)")
	return cmd
}
