package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"pepswitch/dataplane/afxdp"
	"pepswitch/internal/hostlink"
)

// A Hook is where in the kernel a port's program runs. The zero value leaves the choice to the switch.
type Hook string

// The hooks.
const (
	HookAuto Hook = "auto"
	HookXDP  Hook = "xdp"
	HookTC   Hook = "tc"
)

// Check returns an error for an unknown hook.
func (h Hook) Check() error {
	if !slices.Contains([]Hook{"", HookAuto, HookXDP, HookTC}, h) {
		return fmt.Errorf("a hook is auto, xdp or tc, not %q", string(h))
	}
	return nil
}

// singleBufferMTU is the largest MTU whose frames fit one chunk with two VLAN tags.
const singleBufferMTU = chunkSize - afxdp.Headroom - ethernetHeader - 8

// A mode is one way to serve an interface. With tc, the rest is false.
type mode struct{ tc, native, zeroCopy, multiBuffer bool }

// hookFor returns what was asked for a port.
func (e *Engine) hookFor(p *Port) Hook { return cmp.Or(p.hook, e.config.Hook, HookAuto) }

// mayUseTC is false where XDP is the only way.
func (e *Engine) mayUseTC(p *Port) bool { return e.config.TCPrograms != nil && e.hookFor(p) != HookXDP }

// modes lists those worth trying, best first, and says why the first has its hook.
func (e *Engine) modes(p *Port, l hostlink.Link, v hostlink.Verdict) (modes []mode, why string) {
	xdp, tc := e.xdpModes(l, v), mode{tc: true}
	switch {
	case e.hookFor(p) == HookTC:
		return []mode{tc}, "it was asked for"
	case e.config.TCPrograms == nil:
		return xdp, "AF_XDP needs it"
	case e.hookFor(p) == HookXDP:
		return xdp, "it was asked for"
	case e.config.ZeroCopy && !v.ZeroCopy.Stands():
		why = "zero-copy was asked for"
	case v.XDP.Stands():
		return append([]mode{tc}, xdp...), v.XDP.String()
	default:
		why = l.Driver + " has sound native XDP"
	}
	generic := slices.IndexFunc(xdp, func(m mode) bool { return !m.native })
	if generic < 0 {
		return []mode{tc}, "its MTU needs multi-buffer AF_XDP, which came in Linux 6.6"
	}
	return slices.Insert(xdp, generic, tc), why
}

// xdpModes wants multi-buffer at any MTU, so that the MTU can rise without a break in service.
func (e *Engine) xdpModes(l hostlink.Link, v hostlink.Verdict) []mode {
	all := []mode{
		{native: true, zeroCopy: true, multiBuffer: true},
		{native: true, zeroCopy: true},
		{native: true, multiBuffer: true},
		{native: true},
		{multiBuffer: true},
		{},
	}
	return slices.DeleteFunc(all, func(m mode) bool {
		return m.native && v.Native.Stands() || m.zeroCopy && (!e.config.ZeroCopy || v.ZeroCopy.Stands()) ||
			m.multiBuffer && !e.hasMultiBuffer || !m.multiBuffer && l.MTU > singleBufferMTU
	})
}

// checkLink finds what rules an interface out, without touching it.
func (e *Engine) checkLink(p *Port, l hostlink.Link) error {
	switch {
	case !l.Ethernet:
		return errors.New("it is not an Ethernet interface")
	case e.hookFor(p) == HookTC && e.config.TCPrograms == nil:
		return fmt.Errorf("the tc hook needs the fast path, and %s", cmp.Or(e.config.FastPathOff, "that is off"))
	case l.MTU > MaxMTU:
		return mtuError(l, MaxMTU, "the switch's limit")
	case l.MTU > singleBufferMTU && !e.hasMultiBuffer && !e.mayUseTC(p):
		return mtuError(l, singleBufferMTU, "the limit without multi-buffer AF_XDP, which came in Linux 6.6")
	case l.HasProgram:
		return programError(l)
	}
	return p.hook.Check()
}
