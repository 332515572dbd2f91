package forwarder

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// bare is what the two bare forwarders share. It is complete for one that lives in the kernel.
type bare struct {
	resources []io.Closer
}

func (*bare) Pause() error  { return nil }
func (*bare) Resume() error { return nil }

func (*bare) WarmUp(_ context.Context, sendEachFlow func() error) error { return sendEachFlow() }

func (*bare) Status(context.Context) (Status, error) { return Status{XDPMode: "native"}, nil }

func (b *bare) Close() {
	for _, resource := range slices.Backward(b.resources) {
		_ = resource.Close()
	}
}

// redirect attaches a program that sends each frame to the target for its receive queue.
func (b *bare) redirect(ifindex int, kind ebpf.MapType, targets []int) error {
	table, err := ebpf.NewMap(&ebpf.MapSpec{Type: kind, KeySize: 4, ValueSize: 4, MaxEntries: uint32(len(targets))})
	if err != nil {
		return err
	}
	b.resources = append(b.resources, table)
	for queue, target := range targets {
		if err := table.Put(uint32(queue), uint32(target)); err != nil {
			return err
		}
	}
	const rxQueueIndex = 16 // in struct xdp_md
	key := asm.LoadMem(asm.R2, asm.R1, rxQueueIndex, asm.Word)
	if len(targets) == 1 {
		key = asm.Mov.Imm(asm.R2, 0)
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "bare", Type: ebpf.XDP, Instructions: asm.Instructions{
		key,
		asm.LoadMapPtr(asm.R1, table.FD()),
		asm.Mov.Imm(asm.R3, 0),
		asm.FnRedirectMap.Call(),
		asm.Return(),
	}})
	if err != nil {
		return err
	}
	b.resources = append(b.resources, program)
	attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: ifindex, Flags: link.XDPDriverMode})
	if err != nil {
		return err
	}
	b.resources = append(b.resources, attached)
	return nil
}

// indexes returns the interface indexes of In and Out.
func (c Config) indexes() (in, out int, err error) {
	inLink, err := c.Namespace.Link(c.In)
	if err != nil {
		return 0, 0, err
	}
	outLink, err := c.Namespace.Link(c.Out)
	if err != nil {
		return 0, 0, err
	}
	return inLink.Attrs().Index, outLink.Attrs().Index, nil
}

func startBareXDP(config Config) (Forwarder, error) {
	in, out, err := config.indexes()
	if err != nil {
		return nil, err
	}
	b := new(bare)
	err = config.Namespace.Do(func() error {
		return b.redirect(in, ebpf.DevMap, slices.Repeat([]int{out}, len(config.CPUs)))
	})
	if err != nil {
		b.Close()
		return nil, fmt.Errorf("start the bare XDP redirect: %w", err)
	}
	return b, nil
}
