package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/display"
)

func newShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show",
		Short:   "Show ports, controllers, tables, and why packets were dropped",
		Example: "  sudo pepswitch show\n  sudo pepswitch show --name pe1 --json",
		Args:    cobra.NoArgs,
	}
	listMACs := cmd.Flags().Bool("macs", false, "list the addresses that NORMAL has learnt")
	return forSwitch(cmd, func(client *control.Client, _ []string) error {
		if *listMACs {
			macs, err := client.MACs(cmd.Context())
			if err != nil {
				return err
			}
			return printResult(cmd, macTable{macs}, printMACs)
		}
		state, err := client.State(cmd.Context())
		if err != nil {
			return err
		}
		return printResult(cmd, state, printState)
	})
}

func printState(w io.Writer, state control.State) error {
	page := new(display.Page)
	page.Linef("%s: dpid %s, up %v, %d MB resident", state.Name, state.DatapathID, wholeSeconds(state.UptimeSeconds), state.Process.ResidentBytes>>20)
	addPorts(page, state.Ports)
	addConnections(page, state.Connections)
	if state.Standalone != "" {
		page.Linef("Standalone: %s.", state.Standalone)
	}

	page.Table("TABLE", "ENTRIES", "LOOKUPS", "MATCHES")
	for _, table := range state.Tables {
		page.Row(table.ID, table.Active, table.Lookups, table.Matches)
	}
	page.Row(fmt.Sprint(state.DFT.ID, " (DFT)"), fmt.Sprint(state.DFT.Active, " of ", state.DFT.Capacity), state.DFT.Lookups, state.DFT.Matches)
	if state.Groups+state.Meters > 0 {
		page.Linef("groups: %d, meters: %d", state.Groups, state.Meters)
	}

	addCounters(page, "EVENT", state.Events)
	addCounters(page, "IN USERSPACE", state.Exceptions)
	if !addCounters(page, "DROPPED", state.Drops) {
		page.Gap()
		page.Linef("No packet has been dropped.")
	}
	return page.Print(w)
}

func addPorts(page *display.Page, ports []control.Port) {
	if len(ports) == 0 {
		page.Gap()
		page.Linef("No ports; 'pepswitch port add' adds one.")
		return
	}
	page.Table("PORT", "INTERFACE", "LINK", "MTU", "QUEUES", "HOOK", "PATH", "RX", "TX", "RX DROP", "TX DROP", "RX IN KERNEL")
	for _, port := range ports {
		link, mode, path := "down", cmp.Or(port.Hook, port.XDPMode), "AF_XDP"
		if port.LinkUp {
			link = "up"
		}
		if len(port.Config) > 0 {
			link += " (set " + strings.Join(port.Config, ", ") + ")"
		}
		if port.XDPMode == "generic" {
			mode += ", generic"
		}
		if port.ZeroCopy {
			mode += ", zero-copy"
		}
		if port.Fast {
			path = "fast"
		} else if port.Number == flowtable.PortLocal {
			path = "userspace"
		}
		page.Row(portNumber(port.Number), port.Name, link, port.MTU, port.Queues, mode, path, port.RxPackets, port.TxPackets,
			port.RxDropped, port.TxDropped, shareOf(float64(port.FastRxPackets), float64(port.RxPackets)))
	}
	addHookReasons(page, ports)
	for _, port := range ports {
		switch {
		case port.Fault != "":
			page.Linef("port %d does not work: %s", port.Number, port.Fault)
		case port.XDPMode == "detached":
			page.Linef("port %d waits for its interface: %s", port.Number, port.Advice)
		case port.Advice != "":
			page.Linef("port %d %s: %s", port.Number, slowDirections(port), port.Advice)
		}
	}
}

// addHookReasons gives each reason once.
func addHookReasons(page *display.Page, ports []control.Port) {
	numbers := map[string][]string{}
	var reasons []string
	for _, port := range ports {
		if port.Hook == "" {
			continue
		}
		reason := "on " + port.Hook + ": " + port.HookReason
		if numbers[reason] == nil {
			reasons = append(reasons, reason)
		}
		numbers[reason] = append(numbers[reason], fmt.Sprint(port.Number))
	}
	for _, reason := range reasons {
		page.Linef("port %s %s", strings.Join(numbers[reason], ", "), reason)
	}
}

// slowDirections is for a port that the fast path cannot send to. It may still receive there.
func slowDirections(port control.Port) string {
	if port.FastRxPackets > 0 {
		return "receives on the fast path, but sending to it is slow"
	}
	return "is off the fast path for sending"
}

func addConnections(page *display.Page, connections []control.Connection) {
	if len(connections) == 0 {
		page.Gap()
		page.Linef("No controller.")
		return
	}
	page.Table("CONTROLLER", "MESSAGES", "REFUSED", "PACKET_INS", "STATE")
	for _, c := range connections {
		status := "not connected: " + cmp.Or(c.LastError, "connecting")
		if c.Connected {
			status = fmt.Sprintf("%s, %s, for %v", c.Version, c.Role, wholeSeconds(c.AgeSeconds))
		}
		if c.Peer != "" {
			status += ", at " + c.Peer
		}
		page.Row(c.Target, c.Received, c.Refused, c.PacketIns, status)
	}
}

// addCounters adds those that are not zero, largest first, and reports whether there were any.
func addCounters(page *display.Page, heading string, counters []control.Counter) bool {
	counters = slices.DeleteFunc(slices.Clone(counters), func(c control.Counter) bool { return c.Value == 0 })
	slices.SortStableFunc(counters, func(a, b control.Counter) int { return cmp.Compare(b.Value, a.Value) })
	if len(counters) > 0 {
		page.Table(heading, "COUNT", "MEANING")
	}
	for _, counter := range counters {
		page.Row(counter.Name, counter.Value, counter.Description)
	}
	return len(counters) > 0
}

func portNumber(port uint32) string {
	if port == flowtable.PortLocal {
		return "LOCAL"
	}
	return fmt.Sprint(port)
}

func shareOf(part, whole float64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%.0f%%", 100*part/whole)
}

func wholeSeconds(seconds float64) time.Duration { return time.Duration(seconds) * time.Second }
