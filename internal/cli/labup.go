package cli

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/controller"
	"pepswitch/flowtable"
	"pepswitch/internal/display"
	"pepswitch/internal/lab"
	"pepswitch/internal/topology"
)

// usualView is the page of the default lab, unless the port is taken.
const usualView = "127.0.0.1:8653"

type labUpOptions struct {
	pes, ovs, frr  []string
	seed           uint64
	mode, external string
	gateways       bool
	maxFlows       int
	reading        topology.Options
}

func newLabUpCommand() *cobra.Command {
	var options labUpOptions
	cmd := &cobra.Command{
		Use:   "up [TOPOLOGY]",
		Short: "Build a network, and return when traffic can flow",
		Long: `Build a network, and return when traffic can flow.

TOPOLOGY is a file in pepswitch's YAML, SNDlib's native or XML format, or the Topology Zoo's GraphML or GML.
Two are built in: diamond, which is the default, and janos-us-ca.`,
		Example: `  sudo pepswitch lab up
  sudo pepswitch lab up janos-us-ca --seed 2
  sudo pepswitch lab up --ovs north,south`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			config, err := options.config(cmd, append(args, "")[0])
			if err != nil {
				return err
			}
			l, err := lab.Up(cmd.Context(), config)
			if err != nil {
				return err
			}
			defer l.Close()
			return showLab(cmd, l, nil)
		},
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&options.pes, "pe", nil, "the `NODES` that get hosts, in place of the file's or the seed's")
	flags.Uint64Var(&options.seed, "seed", 1, "picks the PEs where the file names none")
	flags.StringSliceVar(&options.ovs, "ovs", nil, "the `NODES` that run Open vSwitch")
	flags.StringSliceVar(&options.frr, "frr", nil, "the P `NODES` that are FRR routers")
	flags.StringVar(&options.mode, "mode", string(controller.Pinned), "the controller's `MODE`: pinned, reactive or ecmp")
	flags.StringVar(&options.external, "controller", "", "use the controller at `TARGET`: tcp:HOST[:PORT], unix:/PATH or none")
	flags.BoolVar(&options.gateways, "gateways", false, "with --controller, keep hosts behind gateways and not on one link")
	parsedFlag(flags, &options.maxFlows, "max-flows", fmt.Sprint(lab.DefaultMaxFlows), wholeNumber(1, flowtable.MaxFlows),
		"let each PE pin at most `N` flows")
	parsedFlag(flags, &options.reading.DefaultMbps, "default-mbps", fmt.Sprint(topology.DefaultMbps), parseLinkMbps,
		"give `N` Mbit/s to the links whose file states no capacity")
	flags.BoolVar(&options.reading.LargestPart, "largest-part", false, "build only the largest part of a graph that is not connected")
	cmd.MarkFlagsMutuallyExclusive("mode", "controller")
	addJSONFlag(cmd)
	return cmd
}

func (o labUpOptions) config(cmd *cobra.Command, path string) (config lab.Config, err error) {
	config = lab.Config{
		Topology:   topology.Diamond(),
		Controller: controller.Config{Mode: controller.Mode(strings.ToLower(o.mode)), View: "127.0.0.1:0"},
		External:   o.external,
		Flat:       o.external != "" && !o.gateways,
		MaxFlows:   o.maxFlows,
	}
	if config.Name, err = labName(cmd); err != nil {
		return config, err
	}
	if err := lab.CheckExternal(o.external); err != nil {
		return config, usageError{err}
	}
	if !slices.Contains([]controller.Mode{controller.Pinned, controller.Reactive, controller.ECMP}, config.Controller.Mode) {
		return config, usagef("--mode %q is not pinned, reactive or ecmp", o.mode)
	}
	if path != "" {
		if config.Topology, err = loadLabTopology(cmd.ErrOrStderr(), path, o.reading); err != nil {
			return config, err
		}
	}
	if len(o.pes) > 0 {
		if err := config.Topology.SetPEs(o.pes); err != nil {
			return config, usagef("--pe: %w", err)
		}
	}
	for _, name := range o.frr {
		node, err := config.Topology.Node(name)
		if err != nil {
			return config, usagef("--frr: %w", err)
		}
		node.FRR = true
	}
	config.Topology.ChoosePEs(o.seed)
	for _, name := range o.ovs {
		node, err := config.Topology.Node(name)
		if err != nil {
			return config, usagef("--ovs: %w", err)
		}
		node.OVS = true
	}
	if o.external != "" || config.Name == defaultLab && canListen(usualView) {
		config.Controller.View = usualView
	}
	return config, nil
}

func canListen(address string) bool {
	listener, err := net.Listen("tcp", address)
	return err == nil && listener.Close() == nil
}

func newLabStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "status",
		Short:   "List the lab's switches and hosts, and fail if a process has ended",
		Example: "  sudo pepswitch lab status",
		Args:    cobra.NoArgs,
		RunE:    withLab(showLab),
	}
	addJSONFlag(cmd)
	return cmd
}

func showLab(cmd *cobra.Command, l *lab.Lab, _ []string) error {
	status, err := l.Status(cmd.Context())
	if err != nil {
		return err
	}
	if err := printResult(cmd, status, printLab); err != nil || len(status.Ended) == 0 {
		return err
	}
	return exitStatus(statusFailed)
}

func printLab(w io.Writer, status lab.Status) error {
	switches := display.NewTable(w, "SWITCH", "ROLE", "RUNS", "DPID", "PORTS")
	for _, sw := range status.Switches {
		role, program := "P", "pepswitch"
		if sw.PE {
			role = "PE"
		}
		if sw.OVS {
			program = "ovs"
		} else if sw.FRR {
			program = "frr"
		}
		switches.Row(sw.Name, role, program, fmt.Sprintf("%#x", sw.DPID), strings.Join(labPorts(status.Plan, sw), " "))
	}
	if err := switches.Flush(); err != nil {
		return err
	}
	fmt.Fprintln(w)
	hosts := display.NewTable(w, "HOST", "BEHIND", "IPV4", "IPV6")
	for _, host := range status.Hosts {
		hosts.Row(host.Name, host.Switch, host.IPv4, host.IPv6)
	}
	if err := hosts.Flush(); err != nil {
		return err
	}
	fmt.Fprintln(w)
	notes := display.NewTable(w)
	for _, link := range status.LinksDown {
		notes.Row("Link down:", link.A+" "+link.B)
	}
	for _, name := range status.Ended {
		notes.Row("Ended:", name)
	}
	for _, reason := range status.Waiting {
		notes.Row("Waiting:", reason)
	}
	if status.External != "" {
		notes.Row("Controller:", status.External)
	} else {
		notes.Row("Page:", status.Page)
	}
	notes.Row("Traffic:", "pepswitch lab load"+labFlag(status.Name))
	notes.Row("Logs:", status.Dir)
	notes.Row("Remove:", "pepswitch lab down"+labFlag(status.Name))
	return notes.Flush()
}

// labPorts says what each port leads to.
func labPorts(plan lab.Plan, sw lab.Switch) []string {
	ports := make([]string, sw.Ports)
	note := func(owner string, port uint32, peer string) {
		if owner == sw.Name {
			ports[port-1] = fmt.Sprintf("%d:%s", port, peer)
		}
	}
	for _, host := range plan.Hosts {
		note(host.Switch, host.Port, host.Name)
	}
	for _, link := range plan.Links {
		note(link.A, link.PortA, link.B)
		note(link.B, link.PortB, link.A)
	}
	return ports
}
