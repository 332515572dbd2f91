package dataplane

import (
	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/reply"
	"pepswitch/flowtable"
)

// fate is where a list of actions has left a packet.
type fate uint8

const (
	kept    fate = iota // the caller still has it
	gone                // the last action took it
	stopped             // it was dropped, and freed, before the end of the list
)

// finish runs a packet's last actions and disposes of it. It reports whether all of them ran.
func (p *pipeline) finish(t *transit, actions []flowtable.Action) bool {
	result := p.run(t, actions, true)
	if result == kept {
		p.release(t, drop.ByRule)
	}
	return result != stopped
}

// run carries out actions in order. If they are the packet's last, a closing
// output or group takes the packet itself; any other takes a copy.
func (p *pipeline) run(t *transit, actions []flowtable.Action, last bool) fate {
	for i := range actions {
		switch a := &actions[i]; a.Type {
		case flowtable.Output, flowtable.ToGroup:
			if last && i == len(actions)-1 {
				p.dispatch(t, a)
				return gone
			}
			p.dispatchCopy(t, a)
		case flowtable.SetQueue:
			if how, ok := a.Answer(); ok {
				p.answer(t, how)
			} else if how, ok := a.InsertFlow(); !ok {
				t.buffer.SetQueue(a.Arg)
			} else if p.rule != nil {
				p.journal.wantsPin, p.journal.how, p.journal.cookie = true, how, p.rule.Cookie
				if p.inActionSet && p.depth == 0 {
					p.journal.cookie = p.journal.setCookie
				}
			}
		case flowtable.ApplyMeter:
			if !p.meter(t, a.Arg) {
				return stopped
			}
		case flowtable.KeepBucket:
			p.journal.kept.add(a.Arg)
		default:
			if a.Field == flowtable.TunnelID {
				p.header.TunnelID = a.Value.Lo
			} else if reason := t.Apply(a); reason != drop.None {
				p.stop(t, reason)
				return stopped
			}
		}
	}
	return kept
}

func (p *pipeline) dispatch(t *transit, a *flowtable.Action) {
	if a.Type == flowtable.Output {
		p.output(t, a)
	} else {
		p.group(t, a.Arg)
	}
}

func (p *pipeline) dispatchCopy(t *transit, a *flowtable.Action) {
	if twin, ok := p.clone(t); ok {
		p.dispatch(&twin, a)
	}
}

// maxCopies bounds the work for one packet, which outputs, groups and floods multiply.
const maxCopies = 65_536

func (p *pipeline) clone(t *transit) (transit, bool) {
	if !p.copied {
		p.copied, p.copies = true, 0
	}
	if p.copies++; p.copies > maxCopies {
		p.count(t, drop.TooManyActions)
		return transit{}, false
	}
	frame, ok := p.worker.Clone(t.frame())
	if !ok {
		p.count(t, drop.NoBuffer)
		return transit{}, false
	}
	twin := *t
	twin.load(&frame)
	return twin, true
}

func (p *pipeline) stop(t *transit, reason drop.Reason) {
	if reason == drop.TTLExpired {
		p.toController(t, ReasonInvalidTTL, wholePacket) // counted below, whether a controller gets it or not
		p.report(t, reply.TimeExceeded, 0)
	}
	p.discard(t, reason)
}

// wholePacket is OpenFlow's max_len for "do not cut it short".
const wholePacket = 0xffff

// meter reports whether the packet goes on. If not, it has been dropped.
func (p *pipeline) meter(t *transit, id uint32) bool {
	meter := p.rules.Meter(id)
	if meter == nil || p.trace != nil { // a pinned flow outlives its meter by a moment
		return true
	}
	band := meter.Admit(t.End-t.Start, p.now)
	if band != nil && band.Type == flowtable.BandDrop {
		p.discard(t, drop.Meter)
		return false
	}
	if band != nil {
		t.RemarkDSCP(band.PrecLevel)
	}
	return true
}
