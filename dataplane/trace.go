package dataplane

import (
	"errors"
	"slices"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/flowtable"
)

// Trace is what would become of a packet.
type Trace struct {
	Steps   []TraceStep
	Outputs []TraceOutput
	// Drops has an element for each copy of the packet that would be dropped.
	Drops []Counter
	// WouldPin says that the packet would add its flow to the DFT, given room.
	WouldPin bool
	// WhyUserspace says why the Go pipeline would take the packet. It is empty if the kernel would.
	WhyUserspace string
}

// StepKind says what a TraceStep describes.
type StepKind uint8

// The kinds of step, each with the members of TraceStep that it sets.
const (
	StepTable     StepKind = iota // Table, and Rule or, if none matched, Header; a pinned flow is a rule of table 200
	StepActionSet                 // Actions, in the order in which they run
	StepBucket                    // Group, Bucket and Actions
)

// TraceStep is one stage of a packet's way.
type TraceStep struct {
	Kind    StepKind
	Table   uint8
	Rule    *flowtable.Rule
	Group   uint32
	Bucket  int
	Actions []flowtable.Action
	Header  flowtable.Header
}

// TraceOutput is a frame as it would leave a port, or go to flowtable.PortController.
type TraceOutput struct {
	Port  uint32
	Frame []byte
}

// Trace runs a frame through the real pipeline, but sends, counts and pins
// nothing. It takes every meter to be under its rate.
func (s *Switch) Trace(inPort uint32, frame []byte) (Trace, error) {
	trace := Trace{WhyUserspace: s.whyUserspace(inPort, frame)}
	done := make(chan struct{})
	err := s.submit(inPort, frame, func(p *pipeline, f engine.Frame) {
		defer close(done)
		p.trace = &trace
		if p.in != nil && p.in.Config().Down {
			p.count(nil, drop.PortDown)
		} else if p.in != nil && p.in.Config().NoReceive {
			p.count(nil, drop.PortBlocked)
		}
		if len(trace.Drops) == 0 {
			p.processBurst([]engine.Frame{f})
		} else {
			p.worker.Free(f)
		}
		p.endBatch()
		p.trace = nil
	})
	if err != nil {
		return Trace{}, err
	}
	s.engine.Quiesce() // which does not wait for a switch that is closing
	select {
	case <-done:
		return trace, nil
	case <-s.stop:
		return Trace{}, ErrClosed
	default:
		return Trace{}, errors.New("the switch has no free buffer for a trace")
	}
}

// whyUserspace asks the fast path itself.
func (s *Switch) whyUserspace(inPort uint32, frame []byte) string {
	why := "the switch runs without the fast path"
	s.tellKernel(func(fast *fastpath.Path) {
		cause, err := fast.Try(inPort, frame)
		if why = fastpath.Causes[cause].Description; err != nil {
			why = err.Error()
		}
	})
	return why
}

// BuildFrame returns a frame that has the given fields, for a trace.
func BuildFrame(header *flowtable.Header) []byte { return packet.Build(header) }

func (t *Trace) step(table uint8, rule *flowtable.Rule, header *flowtable.Header) {
	step := TraceStep{Kind: StepTable, Table: table, Rule: rule}
	if rule == nil {
		step.Header = *header
	}
	t.Steps = append(t.Steps, step)
}

func (t *Trace) actionSet(actions []flowtable.Action) {
	t.Steps = append(t.Steps, TraceStep{Kind: StepActionSet, Actions: slices.Clone(actions)})
}

func (t *Trace) bucket(g *flowtable.Group, index int) {
	t.Steps = append(t.Steps, TraceStep{Kind: StepBucket, Group: g.ID, Bucket: index, Actions: g.Buckets[index].Actions})
}

func (t *Trace) output(port uint32, frame []byte) {
	t.Outputs = append(t.Outputs, TraceOutput{port, slices.Clone(frame)})
}

func (p *pipeline) traceSend(t *transit, port *engine.Port) {
	switch {
	case !port.Live():
		p.count(t, drop.PortDown)
	case port.Config().NoForward:
		p.count(t, drop.PortBlocked)
	default:
		p.accounted = true
		p.trace.output(port.Number(), t.Bytes())
	}
	p.worker.Free(t.buffer)
}
