package dataplane

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/engine"
	"pepswitch/dataplane/internal/packet"
	"pepswitch/dataplane/internal/reply"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// The most replies of a kind that the switch sends in a second.
const (
	errorRate  = 1000
	answerRate = 10_000
	// As on a Linux router, one sender hears only now and then that it cannot get through.
	unreachableRate, unreachableBurst = 2, 6
)

// replyLimits keep a flood that calls for one kind of reply from silencing the others.
type replyLimits struct {
	errors     [reply.Prohibited + 1]rateLimit
	echoes     rateLimit
	neighbours [64]rateLimit  // by ingress port
	senders    [256]rateLimit // by the hash of the address
}

func (l *replyLimits) init() {
	l.echoes.set(answerRate)
	for i := range l.errors {
		l.errors[i].set(errorRate)
	}
	for i := range l.neighbours {
		l.neighbours[i].set(answerRate)
	}
	for i := range l.senders {
		l.senders[i].setWithBurst(unreachableRate, unreachableBurst)
	}
}

// replies is a worker's room for the frames that it makes.
type replies struct {
	asked, made reply.Room
	// waiting are to go through the tables at the end of the batch, and walking says that one does.
	waiting []ownFrame
	walking bool
}

// maxWaitingReplies is more than a batch has packets.
const maxWaitingReplies = 512

// ownFrame is a frame of the switch's own, and the port that the rules take it to have come from.
type ownFrame struct {
	frame  engine.Frame
	inPort uint32
}

// asSent returns a packet as it arrived. A trace sends no replies, so it gets none.
func (p *pipeline) asSent(t *transit) (asked packet.Packet, ok bool) {
	const pbb = 0x88e7
	asked.Buf = p.origin.Restore(&p.replies.asked, t.Bytes())
	asked.End = len(asked.Buf)
	return asked, p.trace == nil && asked.Parse() == drop.None && asked.EthType() != pbb
}

// answer carries out the Answer action.
func (p *pipeline) answer(t *transit, how flowtable.Answer) {
	if how != flowtable.AnswerAsHost {
		p.report(t, [...]reply.Problem{
			flowtable.AnswerNetUnreachable: reply.NetUnreachable, flowtable.AnswerHostUnreachable: reply.HostUnreachable,
			flowtable.AnswerProhibited: reply.Prohibited,
		}[how], 0)
		return
	}
	asked, ok := p.asSent(t)
	if !ok {
		return
	}
	const arp, vlanSize = 0x0806, 4
	room, limits, mac := &p.replies.made, &p.s.replyLimits, [6]byte(t.Bytes())
	neighbours := &limits.neighbours[p.header.InPort%uint32(len(limits.neighbours))]
	switch d, isIP := asked.Datagram(); {
	case asked.EthType() == arp:
		p.reply(room.ARP(asked.Bytes(), ethernetHeaderSize+vlanSize*asked.VLANTags(), mac), &asked, answerSent, neighbours)
	case isIP && reply.IsICMP(d):
		p.reply(room.Advertisement(d, mac), &asked, answerSent, neighbours)
		p.reply(room.Echo(d), &asked, answerSent, &limits.echoes)
	case isIP:
		p.report(t, reply.PortUnreachable, 0)
	}
}

// dummyIPv4 is the address of a router that has none (RFC 7600).
var dummyIPv4 = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// report sends an ICMP error about a packet, which the caller keeps.
func (p *pipeline) report(t *transit, problem reply.Problem, mtu int) {
	addresses := p.rules.Group(flowtable.AddressGroup)
	if addresses == nil && problem == reply.TimeExceeded {
		return
	}
	asked, ok := p.asSent(t)
	if !ok {
		return
	}
	d, ok := asked.Datagram()
	if !ok || problem == reply.TooBig && reply.MayFragment(d) {
		return
	}
	sender, destination := reply.Ends(d)
	from := closest(addresses, sender)
	switch {
	case problem == reply.TimeExceeded && !from.IsValid():
		return
	// No check of the reverse path stops an error from the destination, and TCP depends on "too big".
	case !from.IsValid(), problem == reply.PortUnreachable, problem == reply.TooBig && from == dummyIPv4:
		from = destination
	}

	frame, limits := p.replies.made.Error(d, problem, from, mtu), &p.s.replyLimits
	switch problem {
	case reply.TooBig:
		p.reply(frame, &asked, tooBigReply, &limits.errors[problem])
	case reply.TimeExceeded, reply.PortUnreachable:
		p.reply(frame, &asked, answerSent, &limits.errors[problem])
	default:
		v := valueOf(sender)
		p.reply(frame, &asked, answerSent, &limits.senders[(v.Hi^v.Lo)*0x9e3779b97f4a7c15>>56], &limits.errors[problem])
	}
}

func valueOf(address netip.Addr) flowtable.Value {
	b := address.As16()
	if address.Is4() {
		return flowtable.Value{Lo: uint64(binary.BigEndian.Uint32(b[12:]))}
	}
	return flowtable.Value{Hi: binary.BigEndian.Uint64(b[:]), Lo: binary.BigEndian.Uint64(b[8:])}
}

// closest returns the address in the group that has the longest prefix in common with another, if there is any.
func closest(addresses *flowtable.Group, to netip.Addr) (best netip.Addr) {
	if addresses == nil {
		return best
	}
	field, want, longest := flowtable.IPv6Src, valueOf(to), -1
	if to.Is4() {
		field = flowtable.IPv4Src
	}
	for i := range addresses.Buckets {
		for _, a := range addresses.Buckets[i].Actions {
			common := bits.LeadingZeros64(a.Value.Hi ^ want.Hi)
			if common == 64 {
				common += bits.LeadingZeros64(a.Value.Lo ^ want.Lo)
			}
			if a.Type != flowtable.SetField || a.Field != field || common <= longest {
				continue
			}
			var b [16]byte
			binary.BigEndian.PutUint64(b[:], a.Value.Hi)
			binary.BigEndian.PutUint64(b[8:], a.Value.Lo)
			if best, longest = netip.AddrFrom16(b), common; to.Is4() {
				best = netip.AddrFrom4([4]byte(b[12:]))
			}
		}
	}
	return best
}

// reply sends a frame, if there is one and the limits allow it: back by the ingress port, or else through the tables
// if the packet came with labels or from no port.
func (p *pipeline) reply(frame []byte, asked *packet.Packet, counter event, limits ...*rateLimit) {
	if frame == nil {
		return
	}
	for _, limit := range limits {
		if !limit.admit(p.now) {
			p.tally.events[answerLimited].Add(1)
			return
		}
	}
	p.tally.events[counter].Add(1)
	if p.in == nil || mpls.IsEthType(asked.EthType()) {
		p.enqueue(frame, p.header.InPort)
	} else if t, ok := p.own(frame); !ok {
		return
	} else if t.Fits(p.in.MTU()) {
		p.worker.SendPart(p.in, &t.buffer, t.Start, t.End)
	} else {
		p.worker.Count(drop.TooBig, p.header.InPort, frame)
		p.worker.Free(t.buffer)
	}
}

// own gives a frame that the switch has made a buffer.
func (p *pipeline) own(frame []byte) (t transit, ok bool) {
	f, ok := p.worker.Copy(frame)
	if !ok {
		p.worker.Count(drop.NoBuffer, p.header.InPort, frame)
		return t, false
	}
	t.load(&f)
	t.Parse()
	return t, true
}

func (p *pipeline) enqueue(frame []byte, inPort uint32) {
	if r := p.replies; len(r.waiting) == cap(r.waiting) {
		p.worker.Count(drop.NoBuffer, p.header.InPort, frame)
	} else if t, ok := p.own(frame); ok {
		r.waiting = append(r.waiting, ownFrame{t.buffer, inPort})
	}
}

// turnRound helps an error that has followed labels to their end, where the rules send it on to a port. A host there
// would not route it back, so a copy goes through the tables as if one had.
func (p *pipeline) turnRound(t *transit, port *engine.Port) {
	if d, ok := t.Datagram(); ok && d.IP == d.Labels {
		if frame := p.replies.made.TurnRound(d); frame != nil {
			p.tally.events[answerSent].Add(1)
			p.enqueue(frame, port.Number())
		}
	}
}

// walkReplies ends, because nothing answers a reply, and an error is turned round only once.
func (p *pipeline) walkReplies() {
	r := p.replies
	r.walking = true
	for i := 0; i < len(r.waiting); i++ {
		frames := [1]engine.Frame{r.waiting[i].frame}
		p.header.InPort = r.waiting[i].inPort
		p.in = p.worker.Port(p.header.InPort)
		p.processBurst(frames[:])
	}
	r.waiting, r.walking = r.waiting[:0], false
}
