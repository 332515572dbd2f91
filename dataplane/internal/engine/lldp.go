package engine

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"pepswitch/internal/hostlink"
)

// An lldpDetour is a queue of a NIC that drops LLDP unless it comes from the
// network stack. A controller would see no link through it.
type lldpDetour struct {
	*socketQueue
	stack *hostlink.Claim
}

func (d *lldpDetour) transmit(w *Worker, frames []Frame) progress {
	others := frames[:0]
	for _, f := range frames {
		data := f.bytes()
		if len(data) < ethernetHeader || binary.BigEndian.Uint16(data[ethernetHeader-2:]) != unix.ETH_P_LLDP {
			others = append(others, f)
			continue
		}
		d.stack.Lock()
		_ = w.sendByStack(d.port, d.stack, &f)
		d.stack.Unlock()
	}
	return d.socketQueue.transmit(w, others)
}
