package series

import (
	"fmt"
	"io"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
)

// A headline is a row of the README.
type headline struct {
	title string
	work  result.Case
}

var (
	tcpHeadlines = []headline{
		{"One switch with a learning switch's rules, one stream", measure.Learning.Case(1)},
		{"The same, 16 streams", measure.Learning.Case(16)},
		{"Edge, core and edge, one stream (the bridges pin and label nothing)", measure.MPLS.Case(1)},
	}
	rateHeadlines = []headline{
		{"Core, 1,000 labels", rateCase(traffic.P, thousand)},
		{"Edge, 1,000 flows", rateCase(traffic.PE, thousand)},
		{"Edge, a million flows", rateCase(traffic.PE, million)},
		{"A learning switch's rules", rateCase(traffic.Learning, thousand)},
		{"Four tables like Faucet's", rateCase(traffic.Trunk, thousand)},
	}
)

func rateCase(workload traffic.Workload, flows int) result.Case {
	return result.Case{Part: result.Rate, Spec: spec(workload, flows)}
}

// writeSummary writes the figures of the README.
func writeSummary(w io.Writer, report *result.Report) {
	fmt.Fprintf(w, "From `sudo make bench`, on %s.\n\n", escape(report.Conditions()))
	fmt.Fprintln(w, "TCP between two namespaces, with default flags and nothing tuned, in Gbit/s:")
	writeTable(w, append([][]string{{"Work", "pepswitch", "Linux bridge", "Open vSwitch in userspace", "pepswitch ÷ best peer"}},
		headlineRows(report, tcpHeadlines, []forwarder.Kind{forwarder.Pepswitch, forwarder.Bridge, forwarder.OVSTSO})...))
	fmt.Fprintln(w, "\nWith flags that are not the default on veths: millions of 60-byte frames a second on one core, in a loop that is XDP's best case.")
	fmt.Fprintln(w, "Open vSwitch is at its fastest here, with no state for each flow.")
	writeTable(w, append([][]string{{"Work", "--hook xdp", "--fastpath off", "Open vSwitch on AF_XDP", "XDP ÷ Open vSwitch"}},
		headlineRows(report, rateHeadlines, []forwarder.Kind{forwarder.Pepswitch, forwarder.PepswitchAFXDP, forwarder.OVS})...))
}

// headlineRows gives each of kinds a column, and ends with the first as a multiple of the best peer among them.
func headlineRows(report *result.Report, headlines []headline, kinds []forwarder.Kind) (rows [][]string) {
	for _, h := range headlines {
		ours, ok := report.Find(result.Key{Case: h.work, Subject: string(kinds[0])})
		if !ok {
			continue
		}
		row, best, multiple := []string{h.title}, 0.0, ""
		for _, kind := range kinds {
			m, ok := report.Find(result.Key{Case: h.work, Subject: string(kind)})
			if !ok {
				row = append(row, "")
				continue
			}
			row = append(row, cell(m.Estimate()))
			if !kind.IsPepswitch() && m.Median > best {
				best, multiple = m.Median, cell(ours.Over(&m))
			}
		}
		rows = append(rows, append(row, multiple))
	}
	return rows
}
