package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"pepswitch/internal/lab"
)

type namedCount struct {
	name  string
	count int64
}

type report struct {
	hook         lab.Hook
	ledger       ledger
	traffic      trafficCounts
	disturbances []namedCount
	growth       []growth
}

func (r *report) unexplained() int64 {
	return r.ledger.in() - r.ledger.out() - r.ledger.dropped() - r.ledger[lostInWires]
}

func (r *report) print(out io.Writer) {
	section := func(title string, rows ...namedCount) {
		fmt.Fprintf(out, "\n%s\n", title)
		for _, row := range rows {
			fmt.Fprintf(out, "  %-34s %12d\n", row.name, row.count)
		}
	}
	l, t := r.ledger, r.traffic
	entries := func(names ...string) (rows []namedCount) {
		for _, name := range names {
			rows = append(rows, namedCount{name, l[name]})
		}
		return rows
	}
	drops := slices.DeleteFunc(slices.Sorted(maps.Keys(l)), func(name string) bool { return !strings.HasPrefix(name, dropPrefix) || l[name] == 0 })

	section("Disturbances", r.disturbances...)
	section("Packets in", entries(fromHosts, fromController, fromSwitches)...)
	section("Packets out", slices.Concat(entries(toHosts, toController), entries(drops...), entries(lostInWires), []namedCount{{"unexplained", r.unexplained()}})...)
	section("All switch ports", entries(switchReceived, kernelReceived, switchSent, kernelSent, inKernel)...)
	section("Numbered traffic", []namedCount{{"flows", t.flows}, {"sent", t.sent}, {"received", t.received}, {"corrupt", t.corrupt},
		{"reordered within a pinned flow", t.reordered}, {"overtaken during a failover", t.rerouted}}...)
	fmt.Fprintf(out, "\n%-23s %12s %12s\n", "Growth", "2nd quarter", "4th quarter")
	for _, g := range r.growth {
		fmt.Fprintf(out, "  %-8s %-12s %12.4g %12.4g\n", g.name, g.measure, g.early, g.late)
	}
	fmt.Fprintln(out)
}

// verdict returns all that is wrong.
func (r *report) verdict() error {
	var faults []error
	require := func(holds bool, format string, args ...any) {
		if !holds {
			faults = append(faults, fmt.Errorf(format, args...))
		}
	}
	l, t := r.ledger, r.traffic
	require(r.unexplained() == 0, "%d packets are unexplained", r.unexplained())
	received := l[switchReceived]
	if r.hook == lab.TC { // where the kernel does not say which port's queue overflowed
		received += l[dropPrefix+"rx_overflow"]
	}
	require(received == l[kernelReceived] && l[switchSent] == l[kernelSent], "the switches' counters differ from the kernel's")
	require(t.corrupt == 0, "%d frames were corrupt", t.corrupt)
	require(t.reordered == 0, "%d packets were reordered within a pinned flow", t.reordered)
	lost := t.sent - t.received
	require(lost >= 0 && lost <= l.dropped()+l[lostInWires], "%d numbered packets were lost, which the drops do not cover", lost)
	// A network that counted every packet as dropped would balance too.
	require(lost < t.sent/10, "%d of %d numbered packets were lost", lost, t.sent)
	require((r.hook == lab.AFXDP || l[inKernel] > t.sent/10) && l[switchReceived]-l[inKernel] > t.sent/100, "one of the two paths was hardly used")
	for _, g := range r.growth {
		require(g.flat(), "%s: %s grew from %.4g to %.4g", g.name, g.measure, g.early, g.late)
	}
	return errors.Join(faults...)
}
