package cli

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"pepswitch/internal/control"
	"pepswitch/internal/display"
)

func newTopCommand() *cobra.Command {
	var interval time.Duration
	var rows, count int
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch rates by port and label, and the largest flows",
		Long: `Watch rates by port and label, the largest pinned flows, drops, and the fast
path's share, until Ctrl-C. With --json, each line is one JSON object.`,
		Example: "  sudo pepswitch top\n  sudo pepswitch top --count 1 --json",
		Args:    cobra.NoArgs,
	}
	parsedFlag(cmd.Flags(), &interval, "interval", "1s", parseInterval, "`TIME` between samples")
	parsedFlag(cmd.Flags(), &rows, "rows", "8", wholeNumber(1, control.MaxRows), "show the `N` largest labels and flows")
	parsedFlag(cmd.Flags(), &count, "count", "", wholeNumber(1, math.MaxInt32), "stop after `N` samples")
	return forSwitch(cmd, func(client *control.Client, _ []string) error {
		samples := 0
		for activity, err := range client.Watch(cmd.Context(), interval, rows) {
			switch {
			case cmd.Context().Err() != nil:
				return nil
			case err != nil:
			case wantsJSON(cmd):
				err = display.JSONLine(cmd.OutOrStdout(), activity)
			default:
				err = redraw(cmd.OutOrStdout(), activityPage(activity))
			}
			if samples++; err != nil || samples == count {
				return err
			}
		}
		return errors.New("the switch has stopped")
	})
}

func parseInterval(text string) (time.Duration, error) {
	interval, err := parseDurationOrSeconds(text)
	if err != nil || interval < control.MinInterval {
		return 0, fmt.Errorf("want a time of at least %v", control.MinInterval)
	}
	return interval, nil
}

// redraw puts a page in place of the last on a terminal, and after it anywhere else.
func redraw(w io.Writer, page *display.Page) error {
	if file, ok := w.(*os.File); ok {
		if _, height, err := term.GetSize(int(file.Fd())); err == nil && height > 1 {
			const home, clearScreen, noWrap, wrap = "\x1b[H", "\x1b[J", "\x1b[?7l", "\x1b[?7h"
			var text strings.Builder
			_ = page.Print(&text) // A builder takes every write.
			lines := strings.SplitAfter(text.String(), "\n")
			_, err := io.WriteString(w, home+clearScreen+noWrap+strings.Join(lines[:min(len(lines), height-1)], "")+wrap)
			return err
		}
	}
	page.Gap()
	return page.Print(w)
}

func activityPage(activity control.Activity) *display.Page {
	page := new(display.Page)
	page.Linef("%s: %d flows pinned, %s new a second; %.0f%% of packets handled in the kernel",
		activity.Name, activity.PinnedFlows, scaled(activity.NewFlows), 100*activity.FastShare)
	page.Table("PORT", "INTERFACE", "RX PPS", "RX BIT/S", "TX PPS", "TX BIT/S", "RX IN KERNEL")
	for _, port := range activity.Ports {
		page.Row(portNumber(port.Number), port.Name, scaled(port.Rx.Packets), scaled(port.Rx.Bits), scaled(port.Tx.Packets), scaled(port.Tx.Bits),
			shareOf(port.FastShare*port.Rx.Packets, port.Rx.Packets))
	}
	if len(activity.Drops) > 0 {
		page.Table("DROPPED", "PPS")
	}
	for _, drop := range activity.Drops {
		page.Row(drop.Name, scaled(drop.Packets))
	}
	if len(activity.Labels) > 0 {
		page.Table("LABEL", "MATCHED PPS", "MATCHED BIT/S", "SET PPS", "SET BIT/S")
	}
	for _, label := range activity.Labels {
		page.Row(label.Label, scaled(label.Matched.Packets), scaled(label.Matched.Bits), scaled(label.Set.Packets), scaled(label.Set.Bits))
	}
	if len(activity.Flows) > 0 {
		page.Table("PPS", "BIT/S", "FLOW")
	}
	for _, flow := range activity.Flows {
		page.Row(scaled(flow.Packets), scaled(flow.Bits), flow.Match+" actions="+flow.Actions)
	}
	return page
}

// scaled gives three digits and a prefix, as in 1.25M.
func scaled(rate float64) string {
	prefixes := []string{"", "k", "M", "G", "T"}
	for ; rate >= 999.5 && len(prefixes) > 1; rate /= 1000 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%.3g%s", rate, prefixes[0])
}
