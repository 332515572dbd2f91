package cli

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"pepswitch/internal/topology"
)

// loadLabTopology loads a file, and says on notes what had to be assumed or left out.
func loadLabTopology(notes io.Writer, path string, options topology.Options) (*topology.Topology, error) {
	graph, report, err := options.Load(path)
	if parts, ok := errors.AsType[topology.DisconnectedError](err); ok {
		return nil, fmt.Errorf("%w; --largest-part builds the largest part, which has %d of the %d nodes", err, parts.Largest, parts.Nodes)
	}
	if err != nil {
		return nil, err
	}
	if len(report.LeftOut) > 0 {
		fmt.Fprintf(notes, "Left out, since no path joins them to the rest: %s.\n", strings.Join(report.LeftOut, ", "))
	}
	if report.WithoutCapacity > 0 {
		fmt.Fprintf(notes, "The file gives no capacity for %d of %d links. They get %g Mbit/s, which --default-mbps sets.\n",
			report.WithoutCapacity, len(graph.Links), options.DefaultMbps)
	}
	return graph, nil
}

func parseLinkMbps(text string) (float64, error) {
	mbps, err := strconv.ParseFloat(text, 64)
	if err != nil || !(topology.MinMbps <= mbps && mbps <= topology.MaxMbps) {
		return 0, fmt.Errorf("want a number from %g to %.0f", topology.MinMbps, topology.MaxMbps)
	}
	return mbps, nil
}
