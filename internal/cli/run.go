package cli

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/daemon"
	"pepswitch/internal/hostlink"
	"pepswitch/internal/ipfix"
	"pepswitch/internal/rundir"
	"pepswitch/openflow"
)

type runOptions struct {
	daemon.Config
	configFile                      string
	privateKey, certificate, caCert string
}

func newRunCommand() *cobra.Command {
	options := runOptions{Config: daemon.Config{Version: version()}}
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run a switch in the foreground",
		Long: `Run a switch in the foreground, until SIGINT or SIGTERM.

It always speaks OpenFlow on /run/pepswitch/NAME.sock, which opens once the ports
are attached and the rules installed. SIGHUP reads the --flows file again.`,
		Example: `  sudo pepswitch run --port eth1 --port eth2 --flows pe.flows
  sudo pepswitch run --port 1=eth1 --port 2=eth2 --controller tcp:127.0.0.1:6653
  sudo pepswitch run --config /etc/pepswitch/pepswitch.yaml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			reload := make(chan os.Signal, 1)
			signal.Notify(reload, syscall.SIGHUP)
			defer signal.Stop(reload)
			// Forwarding goes on when whatever reads the log has gone.
			signal.Ignore(syscall.SIGPIPE)
			if err := options.complete(cmd.Flags()); err != nil {
				return err
			}
			return daemon.Run(cmd.Context(), options.Config, reload)
		},
	}
	cmd.Flags().SortFlags = false
	options.declare(cmd.Flags())
	return cmd
}

func (o *runOptions) declare(flags *pflag.FlagSet) {
	repeatedFlag(flags, &o.Ports, "port", control.ParsePortSpec, "a port, as `[NUMBER=]INTERFACE[,hook=HOOK]`; may repeat")
	parsedFlag(flags, &o.Local, "local", "", checked(hostlink.CheckName), "give the host an interface of this `NAME` on the switch, as the port LOCAL")
	pathFlag(flags, &o.RuleFile, "flows", "`FILE` of rules, groups and meters in ovs-ofctl syntax")
	repeatedFlag(flags, &o.Controllers, "controller", openFlowTarget(false),
		"connect to `TARGET`: tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH; may repeat")
	repeatedFlag(flags, &o.Listeners, "listen", openFlowTarget(true),
		"take controllers on `TARGET`: punix:PATH, ptcp:PORT[:IP] or pssl:PORT[:IP] (loopback without IP); may repeat")
	parsedFlag(flags, &o.Standalone, "fail-mode", "secure", parseStandalone,
		"`secure|standalone`: without a controller, go on by the rules, or be a learning switch")
	parsedFlag(flags, &o.Protocols, "protocols", "1.0,1.3", parseProtocols, "`LIST` of the OpenFlow versions to offer")
	parsedFlag(flags, &o.Name, "name", rundir.DefaultName, checked(rundir.CheckName), "the switch's `NAME`")
	parsedFlag(flags, &o.DatapathID, "dpid", "", parseDatapathID, "datapath id in `HEX` (default: derived from the host and the name)")
	declareTableFlags(flags, &o.Switch)
	parsedFlag(flags, &o.Switch.PacketInRate, "packet-in-rate", strconv.Itoa(dataplane.DefaultPacketInRate), wholeNumber(1, maxPacketInRate),
		"send at most `N` PACKET_INs a second")
	parsedFlag(flags, &o.Switch.DisableFastPath, "fastpath", "auto", parseFastPathOff, "`auto|off`: forward in the kernel where that is possible")
	parsedFlag(flags, &o.Switch.Hook, "hook", "auto", control.ParseHook,
		"`auto|xdp|tc`: where the fast path runs; auto takes XDP for NICs that do it well, and tc for the rest")
	parsedFlag(flags, &o.Switch.CPUs, "cpus", "", parseCPUList, "pin a worker to each CPU of a `LIST` such as 0,2-3 (default: one worker, unpinned)")
	flags.BoolVar(&o.Switch.ZeroCopy, "zero-copy", false, "use AF_XDP's zero-copy mode where a driver offers it; try 'doctor --loop' first")
	flags.BoolVar(&o.Switch.BusyPoll, "busy-poll", false, "never let the workers sleep")
	parsedFlag(flags, &o.Metrics, "metrics", "", parseLocalAddress, "serve Prometheus metrics on `[HOST:]PORT` (loopback without HOST)")
	parsedFlag(flags, &o.IPFIX.Collector, "ipfix", "", ipfix.ParseCollector, "export pinned flows over UDP to the IPFIX collector at `HOST[:PORT]`")
	parsedFlag(flags, &o.IPFIX.ActiveTimeout, "ipfix-active-timeout", fmt.Sprint(ipfix.DefaultActiveTimeout.Seconds()), parseSeconds,
		"`SECONDS` between the IPFIX records of a flow that lasts")
	pathFlag(flags, &o.privateKey, "private-key", "PEM `FILE` with the switch's key, for ssl: and pssl:")
	pathFlag(flags, &o.certificate, "certificate", "PEM `FILE` with the switch's certificate")
	pathFlag(flags, &o.caCert, "ca-cert", "PEM `FILE` with the authority that signed the controllers' certificates")
	pathFlag(flags, &o.configFile, "config", "YAML `FILE` whose keys are these flags' names; the command line wins")
}

// maxPacketInRate is far above what any controller takes.
const maxPacketInRate = 100_000_000

// declareTableFlags declares the flags that run and replay share.
func declareTableFlags(flags *pflag.FlagSet, config *dataplane.Config) {
	parsedFlag(flags, &config.MaxFlows, "max-flows", strconv.Itoa(dataplane.DefaultMaxFlows), wholeNumber(1, flowtable.MaxFlows),
		"pin at most `N` flows")
	parsedFlag(flags, &config.MaxFlowsPerPort, "max-flows-per-port", "", wholeNumber(0, flowtable.MaxFlows),
		"pin at most `N` flows of one ingress port (default: no limit of its own)")
	parsedFlag(flags, &config.IdleTimeout, "idle-timeout", fmt.Sprint(dataplane.DefaultIdleTimeout.Seconds()), parseSeconds,
		"`SECONDS` of silence that end a pinned flow, unless its rule says otherwise")
}

func (o *runOptions) complete(flags *pflag.FlagSet) (err error) {
	if o.configFile != "" {
		if err := applyConfigFile(flags, o.configFile); err != nil {
			return usageError{err}
		}
	}
	if o.Ports, err = control.NumberPorts(o.Ports); err != nil {
		return usageError{err}
	}
	onTC := func(port control.PortSpec) bool { return port.Hook == dataplane.HookTC }
	if o.Switch.DisableFastPath && (o.Switch.Hook == dataplane.HookTC || slices.ContainsFunc(o.Ports, onTC)) {
		return usagef("the tc hook needs the fast path: leave out --fastpath off")
	}

	usesTLS := o.privateKey != "" || o.certificate != "" || o.caCert != ""
	for _, text := range slices.Concat(o.Controllers, o.Listeners) {
		target, _ := openflow.ParseTarget(text) // The flags have checked it.
		usesTLS = usesTLS || target.TLS
	}
	if !usesTLS {
		return nil
	}
	if o.privateKey == "" || o.certificate == "" || o.caCert == "" {
		return usagef("TLS needs all of --private-key, --certificate and --ca-cert")
	}
	o.TLS, err = openflow.LoadTLS(o.privateKey, o.certificate, o.caCert)
	return err
}

func openFlowTarget(passive bool) func(string) (string, error) {
	return checked(func(text string) error {
		target, err := openflow.ParseTarget(text)
		switch {
		case err != nil:
			return errors.Unwrap(err) // The flag's own error already quotes the text.
		case target.Passive && !passive:
			return errors.New("that is a target for --listen")
		case !target.Passive && passive:
			return errors.New("that is a target for --controller; to listen, use a punix:, ptcp: or pssl: target")
		}
		return nil
	})
}

// parseProtocols takes Open vSwitch's names too.
func parseProtocols(text string) ([]openflow.Version, error) {
	var versions []openflow.Version
	for name := range strings.SplitSeq(strings.ToLower(text), ",") {
		switch strings.TrimSpace(name) {
		case "1.0", "openflow10":
			versions = append(versions, openflow.V10)
		case "1.3", "openflow13":
			versions = append(versions, openflow.V13)
		default:
			return nil, errors.New("want 1.0, 1.3 or 1.0,1.3")
		}
	}
	return versions, nil
}

func parseFastPathOff(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "auto":
		return false, nil
	case "off":
		return true, nil
	}
	return false, errors.New("want auto or off")
}

func parseStandalone(text string) (bool, error) {
	mode := strings.ToLower(text)
	if mode != "secure" && mode != "standalone" {
		return false, errors.New("want secure or standalone")
	}
	return mode == "standalone", nil
}
