package fastpath

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// loopback is the interface on which the kernel's test harness presents a frame. It is never a port.
const loopback = 1

// What the program returns.
const (
	xdpRedirect = 4
	dryVerdict  = 0x100
)

// ErrNoProgram is returned for a port on which the program does not run.
var ErrNoProgram = errors.New("the fast path does not run on this port")

// Try returns why the program would leave a frame from a port to a worker, or the zero Cause. It changes nothing.
func (p *Path) Try(number uint32, frame []byte) (Cause, error) {
	verdict, _, err := p.present(number, frame, bpfIngressFlagsDRY_RUN)
	return Cause(verdict - dryVerdict), err
}

// Run is the program's whole work on a frame from a port, but that the result is returned and not sent.
// It is nil unless the frame would leave by a port.
func (p *Path) Run(number uint32, frame []byte) (sent, left []byte, err error) {
	verdict, result, err := p.present(number, frame, 0)
	if verdict == xdpRedirect {
		return result, nil, err
	}
	return nil, result, err
}

func (p *Path) present(number uint32, frame []byte, flags bpfIngressFlags) (verdict uint32, result []byte, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	slot := slices.IndexFunc(p.ports[:], func(port *port) bool { return port != nil && port.setup.Number == number })
	if slot < 0 {
		return dryVerdict, nil, ErrNoProgram
	}
	port := p.ports[slot]
	atomic.StoreUint64(p.ingress(loopback), p.loadIngress(port.place)>>32<<32|pack(loopback, 0, 0, uint8(flags)))
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+maxGrowth)}
	if verdict, err = port.program.Run(&run); err != nil {
		return dryVerdict, nil, fmt.Errorf("run the fast path on a frame: %w", err)
	}
	return verdict, run.DataOut, nil
}

const maxGrowth = 64
