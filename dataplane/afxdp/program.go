package afxdp

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// NewSocketMap returns an XSKMAP that holds sockets[i] for queue i.
func NewSocketMap(sockets []*Socket) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(&ebpf.MapSpec{Name: "pep_sockets", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: uint32(len(sockets))})
	if err != nil {
		return nil, fmt.Errorf("create an XSKMAP: %w", err)
	}
	for queue, s := range sockets {
		if err := m.Put(uint32(queue), uint32(s.FD())); err != nil {
			_ = m.Close()
			return nil, fmt.Errorf("add queue %d to an XSKMAP: %w", queue, err)
		}
	}
	return m, nil
}

// NewRedirectProgram returns an XDP program that gives every frame to the
// socket of its queue, and drops it if there is none.
func NewRedirectProgram(sockets *ebpf.Map, multiBuffer bool) (*ebpf.Program, error) {
	const (
		rxQueueIndex = 16 // offset in struct xdp_md
		xdpDrop      = 1
	)
	spec := &ebpf.ProgramSpec{
		Name: "pepswitch_xsk", Type: ebpf.XDP, AttachType: ebpf.AttachXDP,
		Instructions: asm.Instructions{
			asm.LoadMem(asm.R2, asm.R1, rxQueueIndex, asm.Word),
			asm.LoadMapPtr(asm.R1, sockets.FD()),
			asm.Mov.Imm(asm.R3, xdpDrop),
			asm.FnRedirectMap.Call(),
			asm.Return(),
		},
	}
	if multiBuffer {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	program, err := ebpf.NewProgram(spec)
	if err != nil {
		return nil, fmt.Errorf("load the redirect program: %w", err)
	}
	return program, nil
}
