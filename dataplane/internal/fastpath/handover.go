package fastpath

import "sync/atomic"

// A Handover keeps the frames of some ports in order while their flows move from the workers into the kernel.
// Until it ends, all frames of those ports go to the workers, behind those that are waiting there.
type Handover struct {
	path  *Path
	ports []*port
}

// HoldMetered begins a Handover for the ports that have had metered frames.
func (p *Path) HoldMetered() Handover {
	h := Handover{path: p}
	p.mu.Lock()
	for slot, port := range p.ports {
		if state := &p.shared.Handovers[slot]; port != nil && atomic.SwapUint32(&state.Metered, 0) != 0 {
			atomic.StoreUint32(&state.Held, 0)
			atomic.OrUint64(p.ingress(port.place), heldFlag)
			h.ports = append(h.ports, port)
		}
	}
	p.mu.Unlock()
	p.Quiesce()
	return h
}

var heldFlag = pack(0, 0, 0, uint8(bpfIngressFlagsHELD))

// End gives each port back to the kernel at a moment when none of its frames waits, unless they come so fast that
// there is none. drain must send on what waits on a port, and report whether that left its queues empty.
func (h Handover) End(drain func(port uint32) bool) {
	const mostTries = 100
	for _, port := range h.ports {
		held := &h.path.shared.Handovers[port.slot].Held
		for range mostTries {
			before := atomic.LoadUint32(held)
			h.path.Quiesce()
			if !drain(port.setup.Number) || atomic.CompareAndSwapUint32(held, before, uint32(bpfHeldRELEASED)) {
				break
			}
		}
		atomic.AndUint64(h.path.ingress(port.place), ^heldFlag)
	}
}
