package series

import (
	"io"
	"slices"
	"strings"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

// rivals are what each form of pepswitch is set beside.
var rivals = map[forwarder.Kind][]forwarder.Kind{
	forwarder.Pepswitch:      {forwarder.BareXDP, forwarder.OVS, forwarder.OVSLearn, forwarder.OVSTSO, forwarder.Bridge},
	forwarder.PepswitchAFXDP: {forwarder.BareAFXDP, forwarder.OVS, forwarder.OVSLearn},
}

// Ratios returns a row for each figure of pepswitch's that has peers in the same case: the case, the subject,
// and the figure as a multiple of each peer's. The first row holds the headings.
func Ratios(report *result.Report) [][]string {
	rows := [][]string{{"Case", "Subject", "As a multiple of"}}
	for _, ours := range report.Measurements {
		kind := forwarder.Kind(ours.Subject)
		var multiples []string
		for _, peer := range report.Measurements {
			// Delays near the floor, and their tails, make ratios that say little.
			rival := ours.Part != result.Latency && slices.Contains(rivals[kind], forwarder.Kind(peer.Subject))
			if peer.Case == ours.Case && (rival || measure.IsOtherBuild(peer.Subject, kind)) {
				multiples = append(multiples, peer.Subject+": "+result.Number(ours.Over(&peer)))
			}
		}
		if len(multiples) > 0 {
			rows = append(rows, []string{string(ours.Part) + ": " + ours.Case.String(), ours.Subject, strings.Join(multiples, "; ")})
		}
	}
	return rows
}

// PrintRatios writes the Ratios after an empty line, if there are any.
func PrintRatios(w io.Writer, report *result.Report) error {
	rows := Ratios(report)[1:]
	if len(rows) == 0 {
		return nil
	}
	if _, err := io.WriteString(w, "\n"); err != nil {
		return err
	}
	table := display.NewTable(w, "CASE", "SUBJECT", "AS A MULTIPLE OF")
	for _, row := range rows {
		table.Row(row[0], row[1], row[2])
	}
	return table.Flush()
}
