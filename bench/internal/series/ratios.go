package series

import (
	"fmt"
	"io"
	"slices"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/measure"
	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

// references are what each subject of ours is set beside: the bare limit of its path, and its peers.
var references = map[forwarder.Kind][]forwarder.Kind{
	forwarder.Pepswitch:      {forwarder.BareXDP, forwarder.OVS, forwarder.OVSLearn, forwarder.OVSTSO, forwarder.Bridge},
	forwarder.PepswitchAFXDP: {forwarder.BareAFXDP, forwarder.OVS, forwarder.OVSLearn},
	forwarder.PepswitchPoll:  {forwarder.BareAFXDP, forwarder.OVS, forwarder.OVSLearn},
	measure.Single:           {measure.GoMap},
	measure.Batched:          {measure.GoMap},
}

// A ratio is a figure of ours as a multiple of another subject's in the same case.
type ratio struct {
	result.Estimate
	ours      *result.Measurement
	reference string
}

func ratios(report *result.Report) (all []ratio) {
	for i := range report.Measurements {
		ours := &report.Measurements[i]
		kind := forwarder.Kind(ours.Subject)
		for _, other := range report.Measurements {
			compared := slices.Contains(references[kind], forwarder.Kind(other.Subject)) || measure.IsOtherBuild(other.Subject, kind)
			if other.Case == ours.Case && compared && !measure.IsTail(ours.Case) {
				all = append(all, ratio{ours.Over(&other), ours, other.Subject})
			}
		}
	}
	return all
}

// behindPeer reports whether the whole interval is on a peer's side. The bare limits are no peers.
func (r ratio) behindPeer() bool {
	if kind := forwarder.Kind(r.reference); kind == forwarder.BareXDP || kind == forwarder.BareAFXDP {
		return false
	}
	if r.ours.Unit.HigherIsBetter() {
		return r.High < 1
	}
	return r.Low > 1
}

// Print writes the machine, each ratio, and then each measurement.
func Print(w io.Writer, report *result.Report) error {
	fmt.Fprintln(w, display.Safe(report.Conditions()))
	if all := ratios(report); len(all) > 0 {
		fmt.Fprintln(w)
		table := display.NewTable(w, "CASE", "SUBJECT", "AS A MULTIPLE OF", "INTERVAL")
		for _, r := range all {
			table.Row(fmt.Sprintf("%s: %s", r.ours.Part, r.ours.Case), r.ours.Subject, r.reference+": "+result.Number(r.Median), r.Interval())
		}
		if err := table.Flush(); err != nil {
			return err
		}
	}
	return report.PrintMeasurements(w)
}
