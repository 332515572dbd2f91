package tchook

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"pepswitch/internal/hostlink"
)

// Programs are those of fastpath/bpf/tc.c.
type Programs struct {
	// Forward is for ports. Sort runs on all that is sent to the funnel, and Steer chooses the queue for what it lets in.
	Forward, Sort, Steer *ebpf.Program
}

// A Funnel is a tap without offloads. The kernel cuts what is sent to it into ordinary frames, with their checksums
// and tags in place, and each port reads its own from a queue. The kernel removes it with the process.
type Funnel struct {
	Index int
	// Cutter is an interface on top of it that cuts merged frames, and hands the segments to Sort.
	// If it is 0, NoCutter says why.
	Cutter   int
	NoCutter error

	sort Filter
	// queues stay open to the end, since the kernel renumbers them when one closes.
	queues []*Queue
}

// A Queue is a port's part of the funnel.
type Queue struct {
	Number, FD int
	taken      bool
}

const (
	// queueLength takes some dozens of merged frames.
	queueLength = 2048
	// leastMaxSize is CUTTER_SIZE in tc.c. The kernel refuses a limit that leaves no room for headers.
	leastMaxSize = 512
)

// NewFunnel creates the interfaces.
func NewFunnel(programs Programs) (*Funnel, error) {
	f := new(Funnel)
	if err := f.create(programs); err != nil {
		return nil, errors.Join(fmt.Errorf("create the tap for exceptions: %w", err), f.Close())
	}
	return f, nil
}

func (f *Funnel) create(programs Programs) error {
	name, err := f.addQueue("pepswitch%d")
	if err != nil {
		return err
	}
	if err := unix.IoctlSetPointerInt(f.queues[0].FD, unix.TUNSETSTEERINGEBPF, programs.Steer.FD()); err != nil {
		return err
	}
	tap, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	f.Index = tap.Attrs().Index
	// Without a qdisc, a frame that finds its queue full is counted on the interface.
	noQueue := &netlink.GenericQdisc{QdiscType: "noqueue", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: f.Index, Parent: netlink.HANDLE_ROOT}}
	if err := errors.Join(netlink.QdiscAdd(noQueue), netlink.LinkSetTxQLen(tap, queueLength)); err != nil {
		return err
	}
	if f.sort, err = attach(f.Index, programs.Sort, ebpf.AttachTCXEgress); err != nil {
		return err
	}
	if err := bringUp(tap, "pepswitch: frames for its workers"); err != nil {
		return err
	}
	// A macvlan's offloads cannot be turned off, but these limits leave them nothing to do.
	cutter := &netlink.Macvlan{Mode: netlink.MACVLAN_MODE_PRIVATE, LinkAttrs: netlink.LinkAttrs{
		Name: "pepcut" + name[len("pepswitch"):], ParentIndex: f.Index, TxQLen: -1, GSOMaxSegs: 1, GSOMaxSize: leastMaxSize,
	}}
	if f.NoCutter = netlink.LinkAdd(cutter); f.NoCutter != nil {
		return nil
	}
	f.Cutter = cutter.Index
	return bringUp(cutter, "pepswitch: cuts merged frames")
}

func bringUp(link netlink.Link, purpose string) error {
	_ = netlink.LinkSetIP6AddrGenMode(link, nl.IN6_ADDR_GEN_MODE_NONE) // fails without IPv6
	return errors.Join(netlink.LinkSetAlias(link, purpose), netlink.LinkSetUp(link))
}

func (f *Funnel) addQueue(name string) (string, error) {
	fd, name, err := hostlink.OpenTap(name, unix.IFF_MULTI_QUEUE)
	if err == nil {
		f.queues = append(f.queues, &Queue{Number: len(f.queues), FD: fd})
	}
	return name, err
}

// Take returns a queue that no port has.
func (f *Funnel) Take() (*Queue, error) {
	at := slices.IndexFunc(f.queues, func(q *Queue) bool { return !q.taken })
	if at < 0 {
		tap, err := netlink.LinkByIndex(f.Index)
		if err == nil {
			_, err = f.addQueue(tap.Attrs().Name)
		}
		if err != nil {
			return nil, fmt.Errorf("add a queue to the tap for exceptions: %w", err)
		}
		at = len(f.queues) - 1
	}
	f.queues[at].taken = true
	return f.queues[at], nil
}

// Release gives a queue back, which must be empty.
func (q *Queue) Release() { q.taken = false }

// Read returns the length of the next frame, cut to that of the buffer, or 0. It neither waits nor allocates.
func (q *Queue) Read(frame []byte) int {
	n, _ := unix.Read(q.FD, frame)
	return max(n, 0)
}

// Works reports whether nobody has deleted the interfaces or set them down.
func (f *Funnel) Works() bool {
	isUp := func(index int) bool {
		link, err := netlink.LinkByIndex(index)
		return err == nil && link.Attrs().Flags&net.FlagUp != 0
	}
	return isUp(f.Index) && (f.Cutter == 0 || isUp(f.Cutter))
}

// Overflowed counts the frames that found their queue full.
func (f *Funnel) Overflowed() (uint64, error) {
	link, err := netlink.LinkByIndex(f.Index)
	if err != nil {
		return 0, err
	}
	return link.Attrs().Statistics.TxDropped, nil
}

// Close removes the interfaces.
func (f *Funnel) Close() (err error) {
	if f.sort != nil {
		err = f.sort.Close()
	}
	for _, q := range f.queues {
		err = errors.Join(err, unix.Close(q.FD))
	}
	return err
}
