package control

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
)

// A Packet is a frame and the port by which it arrives.
type Packet struct {
	Port  uint32 `json:"port"`
	Frame Frame  `json:"frame"`
}

// A Frame is hexadecimal as text.
type Frame []byte

// MarshalText implements encoding.TextMarshaler.
func (f Frame) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, f), nil }

// UnmarshalText reads hexadecimal digits, which spaces or colons may separate.
func (f *Frame) UnmarshalText(text []byte) (err error) {
	words := strings.FieldsFunc(strings.ToLower(string(text)), func(r rune) bool { return r == ':' || unicode.IsSpace(r) })
	if *f, err = hex.DecodeString(strings.TrimPrefix(strings.Join(words, ""), "0x")); err != nil {
		return errors.New("a frame is given as pairs of hexadecimal digits")
	}
	return nil
}

// ParsePacket reads a packet's fields in rule syntax; those that are left out are zero. If frame is not empty, it
// is the packet in hexadecimal, and fields gives only in_port.
func ParsePacket(fields, frame string, ports flowtable.PortNames) (Packet, error) {
	filter, err := ports.ParseFilter(fields)
	if err != nil {
		return Packet{}, err
	}
	if filter != (flowtable.Filter{Match: filter.Match, Table: flowtable.AllTables, Priority: flowtable.DefaultPriority}) {
		return Packet{}, errors.New("a packet has only match fields: no table, priority, cookie or out_port")
	}
	header := flowtable.Header{MPLSBoS: 1}
	for field := range filter.Match.Fields() {
		value, mask, _ := filter.Match.Get(field)
		switch {
		case field == flowtable.Metadata || field == flowtable.TunnelID:
			return Packet{}, fmt.Errorf("%v is not in a frame: it is zero until a rule sets it", field)
		case frame != "" && field != flowtable.InPort:
			return Packet{}, fmt.Errorf("the frame has its own %v; beside it, give only in_port", field)
		case value.Lo == 0 && (field == flowtable.IPTTL || field == flowtable.TCPFlags):
			return Packet{}, fmt.Errorf("for a packet whose %v is 0, give the whole frame", field)
		case mask != field.FullMask() && field != flowtable.VLANVID && field != flowtable.TCPFlags && field != flowtable.IPFragment:
			return Packet{}, fmt.Errorf("a packet has one %v, so give it without a mask", field)
		}
		header.Set(field, value)
	}
	if header.InPort == 0 {
		return Packet{}, errors.New("say where the packet arrives, as in in_port=1")
	}
	packet := Packet{header.InPort, dataplane.BuildFrame(&header)}
	if frame != "" {
		err = packet.Frame.UnmarshalText([]byte(frame))
	}
	return packet, err
}

// Trace is what would become of a packet.
type Trace struct {
	Input    Packet    `json:"input"`
	Steps    []Step    `json:"steps"`
	Outputs  []Packet  `json:"outputs"`
	Drops    []Counter `json:"drops"`
	WouldPin bool      `json:"would_pin"`
	// Executor is "kernel", or "userspace" for the reason in Why.
	Executor string `json:"executor"`
	Why      string `json:"why,omitempty"`
}

// A Step is a table, a group's bucket or the action set.
type Step struct {
	Stage string `json:"stage"`
	// Rule is the rule that matched, if the stage is a table and one did.
	Rule       string     `json:"rule,omitempty"`
	Actions    string     `json:"actions,omitempty"`
	Missed     bool       `json:"missed,omitempty"`
	NearMisses []NearMiss `json:"near_misses,omitempty"`
}

// A NearMiss is a rule that did not match, and the packet's fields that kept it from matching.
type NearMiss struct {
	Rule      string `json:"rule"`
	PacketHas string `json:"packet_has"`
}

// Trace asks what would become of a packet. It changes nothing.
func (c *Client) Trace(ctx context.Context, packet Packet) (Trace, error) {
	query := url.Values{"port": {fmt.Sprint(packet.Port)}, "frame": {hex.EncodeToString(packet.Frame)}}
	return call[Trace](ctx, c, request{method: http.MethodGet, path: "/trace", query: query})
}

func (s *Server) trace(r *http.Request) (Trace, error) {
	var packet Packet
	_, err := fmt.Sscan(r.FormValue("port"), &packet.Port)
	if err := cmp.Or(err, packet.Frame.UnmarshalText([]byte(r.FormValue("frame")))); err != nil {
		return Trace{}, err
	}
	return TraceThrough(s.Switch, packet)
}

// TraceThrough traces a packet through a switch in this process.
func TraceThrough(sw *dataplane.Switch, packet Packet) (Trace, error) {
	isInPort := func(port dataplane.PortInfo) bool { return port.Number == packet.Port }
	if packet.Port != flowtable.PortController && !slices.ContainsFunc(sw.Ports(), isInPort) {
		return Trace{}, fmt.Errorf("the switch has no port %d", packet.Port)
	}
	trace, err := sw.Trace(packet.Port, packet.Frame)
	if err != nil {
		return Trace{}, err
	}
	rules, executor := sw.Rules(), "kernel"
	if trace.WhyUserspace != "" {
		executor = "userspace"
	}
	return Trace{
		Input:    packet,
		Steps:    convert(trace.Steps, func(step dataplane.TraceStep) Step { return describeStep(step, rules) }),
		Outputs:  convert(trace.Outputs, func(out dataplane.TraceOutput) Packet { return Packet{out.Port, out.Frame} }),
		Drops:    Counters(trace.Drops),
		WouldPin: trace.WouldPin,
		Executor: executor,
		Why:      trace.WhyUserspace,
	}, nil
}

func describeStep(step dataplane.TraceStep, rules *flowtable.Snapshot) Step {
	actions := flowtable.Instructions{Apply: step.Actions}.String()
	switch step.Kind {
	case dataplane.StepActionSet:
		return Step{Stage: "action set", Actions: actions}
	case dataplane.StepBucket:
		return Step{Stage: fmt.Sprintf("group %d, bucket %d", step.Group, step.Bucket), Actions: actions}
	}
	stage := fmt.Sprint("table ", step.Table)
	if step.Rule != nil {
		return Step{Stage: stage, Rule: step.Rule.String(), Actions: step.Rule.Instructions.String()}
	}
	return Step{Stage: stage, Missed: true, NearMisses: nearMisses(rules.Rules(flowtable.Filter{Table: step.Table}), &step.Header)}
}
