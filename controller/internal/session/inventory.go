package session

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/rules"
	"pepswitch/openflow"
)

const (
	// MaxPorts is the most ports that a switch may have.
	MaxPorts = 4096
	// maxInventory is the most rules and groups that are read back from a switch.
	maxInventory = 1 << 20
)

// Inventory is what a switch had when it connected.
type Inventory struct {
	Ports map[uint32]openflow.Port
	// Rules are those with the controller's cookies, but for the many that Prefixes has in short.
	Rules    []openflow.FlowStats
	Prefixes []fib.Entry
	Groups   []openflow.Group
	// Meter is the id for rules.UnresolvedMeter, or 0 if the switch has no meters. Metered says that it is there.
	Meter   uint32
	Metered bool
}

func (s *Session) takeInventory() {
	s.found.Ports = map[uint32]openflow.Port{}
	answered := s.countdown(5, s.attach)
	optional := func() { answered(true) }

	ask(s, &openflow.FeaturesRequest{}, func(reply *openflow.FeaturesReply, last bool) {
		if s.DPID = reply.DatapathID; reply.AuxiliaryID != 0 {
			s.Close(errors.New("auxiliary connections are not supported"))
		}
		answered(last)
	}, nil)
	ask(s, &openflow.DescRequest{}, func(reply *openflow.DescReply, last bool) {
		// Open vSwitch takes Insert-Flow and table 200 without complaint, so a trial would tell nothing.
		s.Pins = strings.Contains(strings.ToLower(reply.Manufacturer+reply.Hardware+reply.Software), "pepswitch")
		s.Answers = s.Pins && slices.Contains(strings.Fields(reply.Software), openflow.AnswerFeature)
		answered(last)
	}, optional)
	ask(s, &openflow.BundleControl{Type: openflow.BundleOpen, Flags: bundleFlags}, func(_ *openflow.BundleControl, last bool) {
		s.Bundles = true
		ask(s, &openflow.BundleControl{Type: openflow.BundleDiscard, Flags: bundleFlags}, func(*openflow.BundleControl, bool) {}, nil)
		answered(last)
	}, optional)
	ask(s, &openflow.PortDescRequest{}, func(reply *openflow.PortDescReply, last bool) {
		for _, port := range reply.Ports {
			s.notePort(port, true)
		}
		answered(last)
	}, nil)
	s.readTables(rules.ReadAll(), &s.found, optional)
}

// Reread reads the switch's groups, meters and rules again, without those that follow from the routes.
func (s *Session) Reread(done func(Inventory)) {
	found := new(Inventory)
	s.readTables(rules.Reread(), found, func() { done(*found) })
}

// countdown returns a function for each part of some replies. It calls done after the last part of the last.
func (s *Session) countdown(replies int, done func()) func(last bool) {
	return func(last bool) {
		if !last {
			return
		}
		if replies--; replies == 0 && s.err == nil {
			done()
		}
	}
}

func (s *Session) readTables(which *openflow.FlowStatsRequest, found *Inventory, done func()) {
	count := s.countdown(3, done)
	answered := func(last bool) {
		if len(found.Rules)+len(found.Prefixes)+len(found.Groups) > maxInventory {
			s.Close(fmt.Errorf("the switch reports more than %d rules and groups", maxInventory))
		}
		count(last)
	}
	optional := func() { answered(true) }
	ask(s, &openflow.GroupDescRequest{}, func(reply *openflow.GroupDescReply, last bool) {
		found.Groups = append(found.Groups, reply.Groups...)
		answered(last)
	}, optional)
	ask(s, &openflow.MeterFeaturesRequest{}, func(reply *openflow.MeterFeaturesReply, _ bool) {
		if found.Meter = min(reply.MaxMeters, rules.UsualMeter); found.Meter == 0 {
			optional()
			return
		}
		ask(s, &openflow.MeterConfigRequest{Meter: openflow.MeterAll}, func(reply *openflow.MeterConfigReply, last bool) {
			found.Metered = found.Metered || slices.ContainsFunc(reply.Meters, func(m openflow.Meter) bool { return m.ID == found.Meter })
			answered(last)
		}, optional)
	}, optional)
	ask(s, which, func(reply *openflow.FlowStatsReply, last bool) {
		for _, rule := range reply.Flows {
			if rules.KindOf(rule.Cookie) == rules.Prefix {
				found.Prefixes = append(found.Prefixes, rules.PrefixOf(rule))
			} else {
				found.Rules = append(found.Rules, rule)
			}
		}
		answered(last)
	}, nil)
}

func (s *Session) notePort(port openflow.Port, exists bool) {
	if s.found.Ports[port.Number] = port; !exists {
		delete(s.found.Ports, port.Number)
	}
	if len(s.found.Ports) > MaxPorts {
		s.Close(fmt.Errorf("the switch has more than %d ports", MaxPorts))
	}
}

func (s *Session) attach() {
	_ = s.stream.SetDeadline(time.Time{})
	found := s.found
	s.found = Inventory{}
	if err := s.handler.Attached(s, found); err != nil {
		s.Close(err)
		return
	}
	s.attached = true
}
