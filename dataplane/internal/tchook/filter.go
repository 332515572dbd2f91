// Package tchook puts programs on the tc hook, and provides the interfaces through which frames leave them.
// Everything here acts on the calling thread's network namespace.
package tchook

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// A Filter is a program on an interface. It stops working when the process ends, however that ends.
type Filter interface {
	// Attached reports whether nobody has removed it, or its interface.
	Attached() bool
	Close() error
}

// Attach runs a program on what an interface receives.
func Attach(ifindex int, program *ebpf.Program) (Filter, error) {
	return attach(ifindex, program, ebpf.AttachTCXIngress)
}

func attach(ifindex int, program *ebpf.Program, direction ebpf.AttachType) (Filter, error) {
	l, err := link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: program, Attach: direction})
	if errors.Is(err, ebpf.ErrNotSupported) {
		return attachClassic(ifindex, program, direction)
	}
	if err != nil {
		return nil, fmt.Errorf("attach the tc program: %w", err)
	}
	return tcx{l}, nil
}

type tcx struct{ link.Link }

func (l tcx) Attached() bool {
	info, err := l.Info()
	return err == nil && info.TCX() != nil && info.TCX().Ifindex != 0
}
