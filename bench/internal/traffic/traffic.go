// Package traffic defines the benchmark's workloads: their frames, the order of their flows, and the
// rules that forward them.
package traffic

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// Workload is what a switch does to each frame.
type Workload string

// The workloads.
const (
	PE     Workload = "pe"     // find the pinned flow, push a label
	P      Workload = "p"      // swap the label, decrement its TTL
	Egress Workload = "egress" // pop the label
	Churn  Workload = "churn"  // like PE, but each frame starts a flow
	// Turnover is Churn without end: flows time out as fast as they begin. Flows is the room in the switch's table.
	Turnover Workload = "turnover"
	Learning Workload = "learning" // a learning switch's rule for each pair of MAC addresses
	Gateway  Workload = "gateway"  // the bundled controller's egress PE: pop the label, and route to a host
	Trunk    Workload = "trunk"    // from a host to a VLAN trunk, through a pipeline like Faucet's
)

// Workloads lists them all.
var Workloads = []Workload{PE, P, Egress, Churn, Turnover, Learning, Gateway, Trunk}

// Labelled reports whether frames arrive with a label. Each flow then has its own.
func (w Workload) Labelled() bool { return w == P || w == Egress || w == Gateway }

// StartsFlows reports whether each frame starts a flow.
func (w Workload) StartsFlows() bool { return w == Churn || w == Turnover }

// Pins reports whether the switch is an ingress PE, which may keep state for each flow.
func (w Workload) Pins() bool { return w == PE || w.StartsFlows() }

// Size is the length of a frame without its label and its FCS, or IMIX.
type Size int

// IMIX mixes the smallest frame, 590 bytes and 1514 bytes as 7 to 4 to 1.
const IMIX Size = -1

// Limits of a Spec.
const (
	MinSize     Size = 60
	MinSizeIPv6 Size = 74 // the headers and the trailer
	MaxSize     Size = 1514
	MaxFlows         = 10_000_000
	MaxLabels        = 100_000 // and pairs of MAC addresses
	MaxNewEvery      = 1000
	MaxHosts         = 1024 // that the controller learns on one port
)

func (s Size) String() string {
	if s == IMIX {
		return "imix"
	}
	return strconv.Itoa(int(s))
}

// MarshalText implements encoding.TextMarshaler.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads a number of bytes, or "imix".
func (s *Size) UnmarshalText(text []byte) error {
	if strings.EqualFold(string(text), IMIX.String()) {
		*s = IMIX
		return nil
	}
	n, err := strconv.ParseUint(string(text), 10, 31)
	if err != nil || n == 0 {
		return fmt.Errorf("%q is neither a number of bytes nor imix", text)
	}
	*s = Size(n)
	return nil
}

// Spec describes a stream of UDP frames.
type Spec struct {
	Workload Workload `json:"workload,omitempty"`
	Flows    int      `json:"flows,omitempty"`
	Size     Size     `json:"size,omitempty"` // 0 is the smallest
	IPv6     bool     `json:"ipv6,omitempty"`
	Zipf     bool     `json:"zipf,omitempty"`
	// NewEvery makes only one frame in so many of Churn start a flow. The others belong to earlier flows, at random.
	NewEvery int `json:"new_every,omitempty"`
}

// Validate returns an error that names what is out of range.
func (s Spec) Validate() error {
	limit := MaxFlows
	switch s.Workload {
	case PE, Churn, Turnover, Trunk:
	case P, Egress, Learning:
		limit = MaxLabels
	case Gateway:
		limit = MaxHosts
	default:
		return fmt.Errorf("unknown workload %q: use one of %v", s.Workload, Workloads)
	}
	switch {
	case s.Flows < 1 || s.Flows > limit:
		return fmt.Errorf("workload %s takes 1 to %d flows, not %d", s.Workload, limit, s.Flows)
	case s.Size != 0 && s.Size != IMIX && (s.Size < s.smallest() || s.Size > MaxSize):
		return fmt.Errorf("the frame size must be %d to %d bytes, not %d", s.smallest(), MaxSize, s.Size)
	case s.Zipf && s.Workload.StartsFlows():
		return fmt.Errorf("workload %s sends each flow once, so it has no Zipf form", s.Workload)
	case s.NewEvery != 0 && (s.Workload != Churn || s.NewEvery < 0 || s.NewEvery > MaxNewEvery):
		return fmt.Errorf("--new-every takes 1 to %d, and workload %s", MaxNewEvery, Churn)
	case s.IPv6 && s.Workload == Gateway:
		return fmt.Errorf("workload %s has no IPv6 form", s.Workload)
	}
	return nil
}

// FrameSize returns Size, with its default filled in.
func (s Spec) FrameSize() Size { return cmp.Or(s.Size, s.smallest()) }

// FramesPerFlow returns NewEvery, with its default filled in.
func (s Spec) FramesPerFlow() int { return cmp.Or(s.NewEvery, 1) }

// Canonical returns the one form of a Spec that results use, in which defaults are left out.
func (s Spec) Canonical() Spec {
	if s.Size == s.smallest() {
		s.Size = 0
	}
	if s.NewEvery == 1 {
		s.NewEvery = 0
	}
	return s
}

// sizes returns the sizes of successive frames, to be repeated.
func (s Spec) sizes() []Size {
	if small := s.smallest(); s.Size == IMIX {
		return []Size{small, 590, small, small, 590, small, MaxSize, small, 590, small, small, 590}
	}
	return []Size{s.FrameSize()}
}

func (s Spec) smallest() Size {
	if s.IPv6 {
		return MinSizeIPv6
	}
	return MinSize
}
