package tchook

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Before Linux 6.6 a program is a filter of the clsact qdisc, which outlives the process. So the filter only jumps
// to the program, through a map that the kernel empties when the process ends.

const (
	filterName = "pepswitch"
	// filterPriority comes after those that tc chooses, so that others' filters see each frame first.
	filterPriority = 0xfe70

	// A filter's handle says whether its qdisc was there before, so that a later process knows too.
	inOthersQdisc = 1
	inOwnQdisc    = 2
)

type classic struct {
	ifindex int
	parent  uint32
	jump    *ebpf.Map
}

func attachClassic(ifindex int, program *ebpf.Program, direction ebpf.AttachType) (Filter, error) {
	c := &classic{ifindex: ifindex, parent: netlink.HANDLE_MIN_INGRESS}
	if direction == ebpf.AttachTCXEgress {
		c.parent = netlink.HANDLE_MIN_EGRESS
	}
	if err := c.attach(program); err != nil {
		return nil, errors.Join(fmt.Errorf("attach the tc program, which needs the kernel's sch_ingress and cls_bpf: %w", err), c.jump.Close())
	}
	return c, nil
}

func (c *classic) attach(program *ebpf.Program) (err error) {
	if c.jump, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1}); err != nil {
		return err
	}
	if err := c.jump.Put(uint32(0), program); err != nil {
		return err
	}
	stub, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: filterName, Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapPtr(asm.R2, c.jump.FD()), asm.Mov.Imm(asm.R3, 0), asm.FnTailCall.Call(),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_UNSPEC)), asm.Return(),
	}})
	if err != nil {
		return err
	}
	defer stub.Close()
	var handle uint32 = inOwnQdisc
	if err := netlink.QdiscAdd(clsact(c.ifindex)); errors.Is(err, unix.EEXIST) {
		handle = inOthersQdisc
	} else if err != nil {
		return err
	}
	err = netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: c.ifindex, Parent: c.parent, Handle: handle, Priority: filterPriority, Protocol: unix.ETH_P_ALL},
		Fd:          stub.FD(), Name: filterName, DirectAction: true,
	})
	if err != nil && handle == inOwnQdisc {
		err = errors.Join(err, netlink.QdiscDel(clsact(c.ifindex)))
	}
	return err
}

func (c *classic) Attached() bool {
	return slices.ContainsFunc(filters(c.ifindex, c.parent), isOurs)
}

func (c *classic) Close() error {
	return errors.Join(remove(c.ifindex, c.parent), c.jump.Close())
}

// Clear removes what a switch that was killed has left on an interface. No switch may be using it.
func Clear(ifindex int) error { return remove(ifindex, netlink.HANDLE_MIN_INGRESS) }

func remove(ifindex int, parent uint32) error {
	found := filters(ifindex, parent)
	at := slices.IndexFunc(found, isOurs)
	if at < 0 {
		return nil
	}
	ours := found[at].Attrs()
	err := netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: *ours})
	unused := len(filters(ifindex, netlink.HANDLE_MIN_INGRESS))+len(filters(ifindex, netlink.HANDLE_MIN_EGRESS)) == 0
	if err == nil && ours.Handle == inOwnQdisc && unused {
		err = netlink.QdiscDel(clsact(ifindex))
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove the tc filter: %w", err)
	}
	return nil
}

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// filters finds none on an interface that has gone.
func filters(ifindex int, parent uint32) []netlink.Filter {
	found, _ := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, parent)
	return found
}

func isOurs(filter netlink.Filter) bool {
	bpf, ok := filter.(*netlink.BpfFilter)
	return ok && bpf.Name == filterName && bpf.Priority == filterPriority
}
