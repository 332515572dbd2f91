package session

import (
	"fmt"

	"pepswitch/openflow"
)

// expect reserves an xid, and gives its replies to reply until that has finished.
func (s *Session) expect(reply func(openflow.Message) (finished bool)) uint32 {
	if len(s.requests) == maxRequests {
		s.Close(fmt.Errorf("the switch has left %d requests unanswered", maxRequests))
	}
	s.lastXID = max(s.lastXID+1, 1)
	s.requests[s.lastXID] = reply
	return s.lastXID
}

// ask passes each part of a reply to each. A refusal goes to refused, or ends the session if that is nil.
func ask[R openflow.Message](s *Session, request openflow.Message, each func(part R, last bool), refused func()) {
	s.send(s.expect(func(m openflow.Message) bool {
		if part, ok := m.(R); ok {
			each(part, !continues(m))
			return !continues(m)
		}
		switch refusal, isError := m.(*openflow.Error); {
		case !isError:
			s.Close(fmt.Errorf("the switch answered %T with %T", request, m))
		case refused == nil:
			s.Close(fmt.Errorf("the switch refused %T: %w", request, refusal))
		default:
			refused()
		}
		return true
	}), request)
}

func continues(m openflow.Message) bool {
	switch m := m.(type) {
	case *openflow.FlowStatsReply:
		return m.More
	case *openflow.PortStatsReply:
		return m.More
	case *openflow.PortDescReply:
		return m.More
	case *openflow.GroupDescReply:
		return m.More
	case *openflow.MeterConfigReply:
		return m.More
	}
	return false
}

// Poll sends a statistics request, and passes each part of the reply to each.
func Poll[R openflow.Message](s *Session, request openflow.Message, each func(part R, last bool)) {
	s.counts.Polls += 2
	ask(s, request, each, nil)
}

// Barrier calls done when the switch has dealt with everything that was sent before.
func (s *Session) Barrier(done func()) {
	ask(s, &openflow.BarrierRequest{}, func(*openflow.BarrierReply, bool) { done() }, nil)
}

const bundleFlags = openflow.BundleAtomic | openflow.BundleOrdered

// Update applies changes in order, as one bundle if the switch has bundles, and then calls confirmed unless that is nil.
// A refusal ends the session: what the switch then holds is found out when it connects again.
func (s *Session) Update(changes []openflow.Message, confirmed func()) {
	if len(changes) == 0 {
		return
	}
	s.unconfirmed++
	xid := s.expect(func(m openflow.Message) bool {
		switch m := m.(type) {
		case *openflow.Error:
			s.Close(fmt.Errorf("the switch refused a rule: %w", m))
		case *openflow.BarrierReply:
			if s.unconfirmed--; confirmed != nil {
				confirmed()
			}
			return true
		}
		return false
	})
	if s.Bundles && len(changes) > 1 {
		s.counts.Updates++
		s.send(xid, &openflow.BundleControl{ID: xid, Type: openflow.BundleOpen, Flags: bundleFlags})
		for _, change := range changes {
			s.send(xid, &openflow.BundleAdd{ID: xid, Flags: bundleFlags, Message: change})
		}
		s.send(xid, &openflow.BundleControl{ID: xid, Type: openflow.BundleCommit, Flags: bundleFlags})
	} else {
		s.counts.Updates += uint64(len(changes))
		for i, change := range changes {
			// Without a barrier a switch may reorder them.
			if i > 0 && stage(change) != stage(changes[i-1]) {
				s.Barrier(func() {})
			}
			s.send(xid, change)
		}
	}
	s.send(xid, &openflow.BarrierRequest{})
}

// stage is equal for changes whose order among themselves does not matter.
func stage(change openflow.Message) int {
	if mod, ok := change.(*openflow.FlowMod); ok {
		return int(mod.Command)
	}
	return -1
}

// Settled says that every Update has been confirmed.
func (s *Session) Settled() bool { return s.unconfirmed == 0 }

// React sends the rule that answers a PACKET_IN.
func (s *Session) React(rule *openflow.FlowMod) {
	s.counts.Reactive += 2
	s.Send(rule)
}

// Emit sends a frame of the controller's own out of a port.
func (s *Session) Emit(port uint32, frame []byte) { s.Apply(frame, openflow.Output(port)) }

// Apply has the switch run actions on a frame.
func (s *Session) Apply(frame []byte, actions ...openflow.Action) {
	s.Send(&openflow.PacketOut{BufferID: openflow.NoBuffer, InPort: openflow.PortController, Actions: actions, Data: frame})
}
