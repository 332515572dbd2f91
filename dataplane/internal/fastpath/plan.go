package fastpath

import (
	"encoding/binary"
	"math/bits"

	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// start is what a frame has on top when a plan begins.
type start bool

const (
	fromIP    start = false
	fromLabel start = true
)

const (
	typeIPv4 = 0x0800
	typeIPv6 = 0x86dd

	labelBits  = 0xfffff000
	classBits  = 0x00000e00
	bottomBit  = 0x00000100
	ttlBits    = 0x000000ff
	labelShift = 12
	classShift = 9
)

// formula gives a label as (base-decrement)&keep | set, where base is the
// frame's top label, or its IP TTL, as it arrived.
type formula struct {
	keep, set uint32
	decrement uint8
}

func (f *formula) assign(mask, value uint32) {
	f.keep &^= mask
	f.set = f.set&^mask | value&mask
}

// planner runs actions on formulas in place of a frame. Each step reports whether the program can do the same.
type planner struct {
	plan  xdpPlan
	start start
	stack [2]formula // the labels that the plan writes, innermost first
	depth int
}

// compile returns the plan for a list of actions, which is empty if only userspace can run them.
// It allocates nothing.
func compile(actions []flowtable.Action, from start) xdpPlan {
	last := len(actions) - 1
	for last >= 0 && actions[last].Type == flowtable.SetQueue {
		last--
	}
	if last < 0 || actions[last].Type != flowtable.Output || actions[last].Arg > flowtable.MaxPort {
		return xdpPlan{}
	}
	p := planner{start: from}
	if from == fromLabel {
		p.stack[0], p.depth = formula{keep: ^uint32(0)}, 1
	}
	for i := range last {
		if !p.step(&actions[i]) {
			return xdpPlan{}
		}
	}
	p.plan.Port, p.plan.Labels = uint16(actions[last].Arg), uint8(p.depth)
	p.plan.HasExtras = p.plan.SetDstMac | p.plan.SetSrcMac | p.plan.DecrementIp
	for i := range p.depth {
		f := p.stack[p.depth-1-i]
		p.plan.Keep[i], p.plan.Set[i], p.plan.Decrement[i] = f.keep, f.set, f.decrement
	}
	return p.plan
}

func (p *planner) step(a *flowtable.Action) bool {
	switch a.Type {
	case flowtable.SetQueue:
		return true
	case flowtable.SetField:
		return p.setField(a.Field, a.Value.Lo)
	case flowtable.PushMPLS:
		return a.Arg == mpls.EthTypeUnicast && p.push()
	case flowtable.PopMPLS:
		return p.pop(uint16(a.Arg))
	case flowtable.SetMPLSTTL:
		return p.assign(ttlBits, a.Arg)
	case flowtable.DecMPLSTTL:
		return p.decrementLabel()
	case flowtable.DecIPTTL:
		return p.decrementIP()
	default:
		return false
	}
}

func (p *planner) setField(field flowtable.Field, value uint64) bool {
	switch field {
	case flowtable.EthDst:
		p.plan.SetDstMac = 1
		putMAC(p.plan.Macs[:6], value)
	case flowtable.EthSrc:
		p.plan.SetSrcMac = 1
		putMAC(p.plan.Macs[6:], value)
	case flowtable.MPLSLabel:
		return p.assign(labelBits, uint32(value)<<labelShift)
	case flowtable.MPLSTC:
		return p.assign(classBits, uint32(value)<<classShift)
	default:
		return false
	}
	return true
}

func putMAC(to []byte, mac uint64) {
	binary.BigEndian.PutUint16(to, uint16(mac>>32))
	binary.BigEndian.PutUint32(to[2:], uint32(mac))
}

func (p *planner) assign(mask, value uint32) bool {
	if p.depth > 0 {
		p.stack[p.depth-1].assign(mask, value)
	}
	return p.depth > 0
}

func (p *planner) setEthType(ethType uint16) { p.plan.EthType = bits.ReverseBytes16(ethType) }

func (p *planner) push() bool {
	switch {
	case p.depth == 1:
		p.stack[1] = p.stack[0]
		p.stack[1].assign(bottomBit, 0)
	case p.depth == 0 && p.start == fromIP:
		p.stack[0] = formula{keep: ttlBits, set: bottomBit, decrement: p.plan.DecrementIp}
	default:
		return false
	}
	p.depth++
	p.setEthType(mpls.EthTypeUnicast)
	return true
}

// pop takes off the label with which the frame arrived. Only the bottom one may uncover IP.
func (p *planner) pop(ethType uint16) bool {
	if p.start != fromLabel || p.depth != 1 {
		return false
	}
	switch p.plan.NeedMask = bottomBit; ethType {
	case typeIPv4, typeIPv6:
		p.plan.Need = bottomBit
	case mpls.EthTypeUnicast:
	default:
		return false
	}
	p.depth = 0
	p.setEthType(ethType)
	return true
}

func (p *planner) decrementLabel() bool {
	if p.depth == 0 {
		return false
	}
	top := &p.stack[p.depth-1]
	if top.keep&ttlBits == 0 {
		ttl := top.set & ttlBits
		top.assign(ttlBits, ttl-1)
		return ttl > 1
	}
	top.decrement++
	p.plan.SpentTtl = max(p.plan.SpentTtl, top.decrement)
	return top.decrement < ttlBits
}

func (p *planner) decrementIP() bool {
	if p.depth != 0 || p.plan.DecrementIp != 0 {
		return false
	}
	p.plan.DecrementIp = 1
	if p.start == fromIP {
		p.plan.SpentTtl = 1
	}
	return p.start == fromIP || p.plan.Need == bottomBit
}
