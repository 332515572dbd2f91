package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/flowtable"
	"pepswitch/internal/capture"
	"pepswitch/internal/control"
	"pepswitch/internal/display"
	"pepswitch/internal/replay"
)

func newTraceCommand() *cobra.Command {
	var offline replay.Setup
	cmd := &cobra.Command{
		Use:   "trace FIELDS [HEX]",
		Short: "Show what the switch would do with a packet, and why",
		Long: `Show each table and rule that a packet would meet, and what would become of it.
Where no rule matches, show the nearest ones. Nothing is sent, counted or pinned.

FIELDS is in rule syntax and gives in_port; fields that are left out are zero,
but for a TTL of 64 and TCP's flag ACK.
HEX is a whole Ethernet frame, in place of the other fields.`,
		Example: `  sudo pepswitch trace in_port=1,tcp,nw_src=198.18.0.1,nw_dst=198.19.0.1,tp_dst=80
  sudo pepswitch trace in_port=2 02000000000202000000000188470006414045
  pepswitch trace --flows pe.flows in_port=2,mpls,mpls_label=100`,
		Args: cobra.MinimumNArgs(1),
	}
	name := addNameFlag(cmd)
	addJSONFlag(cmd)
	declareOfflineFlags(cmd.Flags(), &offline, "trace through this rule `FILE`, and not through a running switch")
	cmd.MarkFlagsMutuallyExclusive("name", "flows")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		parse := func(ports flowtable.PortNames) (control.Packet, error) {
			packet, err := control.ParsePacket(args[0], strings.Join(args[1:], " "), ports)
			if err != nil {
				err = usageError{err}
			}
			return packet, err
		}
		var err error
		var trace control.Trace
		switch {
		case offline.RuleFile != "":
			trace, err = traceOffline(offline, parse)
		case cmd.Flags().Changed("port") || cmd.Flags().Changed("mtu"):
			err = usagef("--port and --mtu go with --flows; a running switch has its own")
		default:
			trace, err = traceLive(cmd.Context(), *name, parse)
		}
		if err != nil {
			return suggestSwitches(err)
		}
		return printResult(cmd, trace, printTrace)
	}
	return cmd
}

// A packetParser reads the command line's packet, once the names of the ports are known.
type packetParser func(flowtable.PortNames) (control.Packet, error)

func traceLive(ctx context.Context, name string, parse packetParser) (control.Trace, error) {
	client, err := chooseSwitch(name)
	var state control.State
	if err == nil {
		state, err = client.State(ctx)
	}
	names := flowtable.PortNames{}
	for _, port := range state.Ports {
		names[port.Name] = port.Number
	}
	// Wrong usage is reported even when no switch runs.
	packet, parseErr := parse(names)
	if err := errors.Join(parseErr, err); err != nil {
		return control.Trace{}, err
	}
	return client.Trace(ctx, packet)
}

func traceOffline(setup replay.Setup, parse packetParser) (control.Trace, error) {
	packet, err := parse(setup.Names)
	if err != nil {
		return control.Trace{}, err
	}
	setup.Ports = append(setup.Ports, packet.Port)
	sw, err := setup.Build()
	if err != nil {
		return control.Trace{}, err
	}
	defer sw.Close()
	return control.TraceThrough(sw.Switch, packet)
}

func printTrace(w io.Writer, trace control.Trace) error {
	page := new(display.Page)
	page.Linef("in by %s: %s", portName(trace.Input.Port), describeFrame(trace.Input.Frame))
	page.Gap()
	for _, step := range trace.Steps {
		switch {
		case step.Missed:
			page.Linef("%s: no match", step.Stage)
		case step.Rule != "":
			page.Linef("%s: %s", step.Stage, step.Rule)
		default:
			page.Linef("%s: %s", step.Stage, step.Actions)
		}
		for _, near := range step.NearMisses {
			page.Linef("  near: %s", near.Rule)
			page.Linef("        but the packet has %s", near.PacketHas)
		}
	}
	if len(trace.Steps) > 0 {
		page.Gap()
	}
	for _, output := range trace.Outputs {
		page.Linef("out to %s: %s", portName(output.Port), describeFrame(output.Frame))
	}
	for _, drop := range trace.Drops {
		page.Linef("dropped as %s: %s", drop.Name, drop.Description)
	}
	if trace.WouldPin {
		page.Linef("its flow would be pinned in table %d", flowtable.DFTTable)
	}
	if trace.Why == "" {
		page.Linef("the kernel takes it")
	} else {
		page.Linef("userspace takes it: %s", trace.Why)
	}
	return page.Print(w)
}

func portName(port uint32) string {
	if port == flowtable.PortController {
		return "the controller"
	}
	return "port " + portNumber(port)
}

func describeFrame(frame []byte) string {
	return fmt.Sprintf("%s, %d bytes", capture.Describe(frame), len(frame))
}
