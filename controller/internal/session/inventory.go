package session

import (
	"errors"
	"fmt"
	"strings"
	"time"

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
	// Rules are those with the controller's cookies.
	Rules  []openflow.FlowStats
	Groups []uint32
}

func (s *Session) takeInventory() {
	s.found.Ports = map[uint32]openflow.Port{}
	waiting := 6
	answered := func(last bool) {
		if len(s.found.Rules)+len(s.found.Groups) > maxInventory {
			s.Close(fmt.Errorf("the switch reports more than %d rules and groups", maxInventory))
		}
		if !last {
			return
		}
		if waiting--; waiting == 0 && s.err == nil {
			s.attach()
		}
	}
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
	ask(s, &openflow.GroupDescRequest{}, func(reply *openflow.GroupDescReply, last bool) {
		for _, group := range reply.Groups {
			s.found.Groups = append(s.found.Groups, group.ID)
		}
		answered(last)
	}, optional)
	ask(s, rules.ReadAll(), func(reply *openflow.FlowStatsReply, last bool) {
		s.found.Rules = append(s.found.Rules, reply.Flows...)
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
