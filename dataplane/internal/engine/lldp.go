package engine

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/drop"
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
		if d.stack.Send(data) {
			w.countSent(d.port, 1, len(data))
		} else {
			w.dropUnsent(d.port, data, drop.TxError)
		}
		w.Free(f)
	}
	return d.socketQueue.transmit(w, others)
}
