package cli

import (
	"bufio"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/display"
	"pepswitch/internal/textfile"
)

func newFlowsCommand() *cobra.Command {
	cmd := newFlowsListCommand("flows")
	cmd.Short = "List, add, delete or replace rules and pinned flows"
	cmd.Example += "\n  sudo pepswitch flows add in_port=1,actions=output:2"
	cmd.AddCommand(newFlowsListCommand("flows list"), newFlowsAddCommand(), newFlowsDeleteCommand(), newFlowsReplaceCommand())
	return cmd
}

func newFlowsListCommand(path string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   strings.TrimPrefix(path, "flows ") + " [FILTER]",
		Short: "List rules or pinned flows",
		Long: `List the meters, groups and rules, in the form that --flows loads. FILTER is a
match in rule syntax, with any of table, cookie, out_port and out_group.
table=200 lists the pinned flows. With --json, each line is one JSON object.`,
		Example: fmt.Sprintf("  sudo pepswitch %[1]s\n  sudo pepswitch %[1]s table=200,tcp,tp_dst=80\n  sudo pepswitch %[1]s --no-stats > saved.flows", path),
	}
	noStats := cmd.Flags().Bool("no-stats", false, "leave out ages and counters")
	return forSwitch(cmd, func(client *control.Client, args []string) error {
		out := bufio.NewWriter(cmd.OutOrStdout())
		defer out.Flush()
		for entry, err := range client.Entries(cmd.Context(), strings.Join(args, ",")) {
			switch {
			case err != nil:
			case wantsJSON(cmd):
				err = display.JSONLine(out, entry)
			case *noStats:
				_, err = fmt.Fprintln(out, entry.Text)
			default: // As a comment, the counters do not keep the line from loading.
				_, err = fmt.Fprintf(out, "%s  # %d packets, %d bytes, %v old\n", entry.Text, entry.Packets, entry.Bytes, wholeSeconds(entry.AgeSeconds))
			}
			if err != nil {
				return err
			}
		}
		return out.Flush()
	})
}

func newFlowsAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add {RULE... | --file FILE}",
		Short: "Add rules, groups and meters, all or none",
		Example: `  sudo pepswitch flows add 'mpls,mpls_label=100,actions=dec_mpls_ttl,output:2'
  sudo pepswitch flows add --file more.flows`,
	}
	var path string
	pathFlag(cmd.Flags(), &path, "file", "read them from `FILE`, or with - from standard input")
	return forSwitch(cmd, func(client *control.Client, args []string) (err error) {
		if (path == "") == (len(args) == 0) {
			return usagef("give either rules or --file")
		}
		name, text := "argument", strings.Join(args, "\n")
		if path != "" {
			if name, text, err = readRuleText(cmd, path); err != nil {
				return err
			}
		}
		added, err := client.Add(cmd.Context(), name, text)
		return printChanged(cmd, "added", added, err)
	})
}

func newFlowsReplaceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replace FILE",
		Short: "Make a file the only rules, groups and meters, in one step",
		Long: `Make FILE (or standard input, for -) the switch's only rules, groups and meters.
Packets see the whole change at once. Pinned flows stay, and so do the counters
of the rules that stay. A bad file changes nothing.`,
		Example: "  sudo pepswitch flows replace pe.flows",
		Args:    cobra.ExactArgs(1),
	}
	return forSwitch(cmd, func(client *control.Client, args []string) error {
		name, text, err := readRuleText(cmd, args[0])
		if err != nil {
			return err
		}
		installed, err := client.Replace(cmd.Context(), name, text)
		return printChanged(cmd, "installed", installed, err)
	})
}

func newFlowsDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete {FILTER | group_id=N | meter=N | --all}",
		Aliases: []string{"del"},
		Short:   "Delete the rules or pinned flows that a filter lists",
		Long: `Delete the rules that 'pepswitch flows FILTER' lists. Pinned flows go only if the
filter says table=200. A group or a meter goes with all that uses it.`,
		Example: `  sudo pepswitch flows delete ip,nw_dst=198.19.0.0/16
  sudo pepswitch flows delete table=200,out_port=2`,
	}
	all := cmd.Flags().Bool("all", false, "delete every rule of tables 0 to 31")
	return forSwitch(cmd, func(client *control.Client, args []string) error {
		filter := strings.Join(args, ",")
		// An empty shell variable must not empty the switch.
		if *all != (strings.Trim(filter, ", \t\n") == "") {
			return usagef("give either a filter or --all")
		}
		deleted, err := client.Delete(cmd.Context(), filter)
		return printChanged(cmd, "deleted", deleted, err)
	})
}

func readRuleText(cmd *cobra.Command, path string) (name, text string, err error) {
	if path == "-" {
		name = "standard input"
		text, err = textfile.ReadFrom(name, cmd.InOrStdin(), flowtable.MaxFileBytes)
		return name, text, err
	}
	text, err = textfile.Read(path, flowtable.MaxFileBytes)
	return path, text, err
}

func printChanged(cmd *cobra.Command, verb string, changed control.Changed, err error) error {
	if err != nil {
		return err
	}
	return printResult(cmd, changed, func(w io.Writer, changed control.Changed) error {
		parts := []string{countOf(changed.Rules, "rule")}
		if changed.Pinned {
			parts[0] = countOf(changed.Rules, "flow")
		}
		if changed.Groups > 0 {
			parts = append(parts, countOf(changed.Groups, "group"))
		}
		if changed.Meters > 0 {
			parts = append(parts, countOf(changed.Meters, "meter"))
		}
		_, err := fmt.Fprintln(w, verb, strings.Join(parts, ", "))
		return err
	})
}

func countOf(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
