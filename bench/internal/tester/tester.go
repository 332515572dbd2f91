// Package tester loads the XDP programs of tester.c and reads their counters.
package tester

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pepswitch/bench/internal/traffic"
)

// MaxLanes is the number of receive queues that a Tester can serve.
const MaxLanes = 64

// Config says what a Tester must expect.
type Config struct {
	Traffic   traffic.Spec
	Unchanged bool // the forwarder is a bare one, which leaves frames as they are
	Lanes     int
	Delays    int // how many delays it can record
}

// Tester checks and counts the frames that leave a forwarder, and sends them round again.
// Change its order only while no frame is in flight, except by Retire.
type Tester struct {
	objects *ebpf.Collection
	program *ebpf.Program
	link    io.Closer
	mapped  [][]byte
	lanes   []bpfLane // shared with the program
	delays  []uint64  // likewise
	steady  bpfOrder
}

// Counts are the sums over all lanes since the Tester was loaded.
type Counts struct {
	Frames    uint64 // correctly handled
	Retired   uint64 // correctly handled, and not sent round again
	Wrong     uint64
	RetiredAt time.Duration // the latest, on CLOCK_MONOTONIC
	RetiredOn uint64        // a bit for each CPU, modulo 64
}

// Load loads the program for the configured traffic.
func Load(config Config) (*Tester, error) {
	objects, program, err := load(programName(config), config.Delays)
	if err != nil {
		return nil, err
	}
	t := &Tester{objects: objects, program: program, steady: steadyOrder(config.Traffic)}
	if err := t.setUp(config); err != nil {
		t.Close()
		return nil, fmt.Errorf("set up the tester: %w", err)
	}
	return t, nil
}

// Attach makes the Tester read from one interface and send into another. Call it inside their namespace.
func (t *Tester) Attach(from, into int) error {
	if err := t.objects.Maps[bpfMapGenerator].Put(uint32(0), uint32(into)); err != nil {
		return fmt.Errorf("attach the tester: %w", err)
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: t.program, Interface: from, Flags: link.XDPDriverMode})
	if err != nil {
		return fmt.Errorf("attach the tester: %w", err)
	}
	t.link = attached
	return nil
}

// Close detaches and unloads the program.
func (t *Tester) Close() {
	if t.link != nil {
		_ = t.link.Close()
	}
	for _, memory := range t.mapped {
		_ = unix.Munmap(memory)
	}
	t.objects.Close()
}

// SendInTurn makes a lane send each flow from first up to end once, and then retire its frames.
// The frames that the traffic has between new flows are of those since first-1, which the caller sends.
func (t *Tester) SendInTurn(lane int, first, end uint32) { t.send(lane, first, end, bpfOrderIN_TURN) }

// Circulate makes a lane send each flow from first up to end once, and then go on until Retire: with random
// flows, or with the same ones again if each frame of the workload starts a flow.
func (t *Tester) Circulate(lane int, first, end uint32) { t.send(lane, first, end, t.steady) }

func (t *Tester) send(lane int, first, end uint32, order bpfOrder) {
	l := &t.lanes[lane]
	l.First, l.Next, l.End, l.RepeatsLeft = first, first, end, l.Repeats
	setOrder(l, order)
}

func steadyOrder(spec traffic.Spec) bpfOrder {
	switch {
	case spec.Workload.StartsFlows():
		return bpfOrderIN_CYCLE
	case spec.Zipf:
		return bpfOrderZIPF
	}
	return bpfOrderUNIFORM
}

// Retire makes every lane keep the frames that it gets.
func (t *Tester) Retire() {
	for i := range t.lanes {
		setOrder(&t.lanes[i], bpfOrderRETIRE)
	}
}

// Counts may be called at any time, but takes a cache line from the forwarder's CPU.
func (t *Tester) Counts() Counts {
	var sum Counts
	for i := range t.lanes {
		l := &t.lanes[i]
		sum.Retired += atomic.LoadUint64(&l.Retired)
		sum.Wrong += atomic.LoadUint64(&l.Wrong)
		sum.Frames += atomic.LoadUint64(&l.Frames)
		sum.RetiredAt = max(sum.RetiredAt, time.Duration(atomic.LoadUint64(&l.RetiredAt)))
		sum.RetiredOn |= atomic.LoadUint64(&l.RetiredOn)
	}
	return sum
}

// FirstWrong describes the first frame that failed the check.
func (t *Tester) FirstWrong() string {
	for i := range t.lanes {
		if l := &t.lanes[i]; atomic.LoadUint64(&l.Wrong) > 0 {
			return fmt.Sprintf("%d bytes beginning %x", l.WrongLength, l.FirstWrong)
		}
	}
	return ""
}

// Delays returns, for each retired frame in turn, the time from its stamp to its arrival.
// It is for a Tester with one lane.
func (t *Tester) Delays(first, end uint64) []time.Duration {
	var delays []time.Duration
	for _, nanoseconds := range t.delays[first:end] {
		delays = append(delays, time.Duration(nanoseconds))
	}
	return delays
}

func setOrder(l *bpfLane, order bpfOrder) { atomic.StoreUint32((*uint32)(&l.Order), uint32(order)) }

func (t *Tester) setUp(config Config) (err error) {
	if t.lanes, err = share[bpfLane](t, bpfMapLanes); err != nil {
		return err
	}
	if t.delays, err = share[uint64](t, bpfMapDelays); err != nil {
		return err
	}
	t.lanes = t.lanes[:config.Lanes]
	for i := range t.lanes {
		t.lanes[i] = bpfLane{
			Random: rand.Uint64(), Flows: uint32(config.Traffic.Flows), Timing: uint32(min(config.Delays, 1)),
			Repeats: uint16(config.Traffic.FramesPerFlow() - 1),
		}
	}
	if !config.Traffic.Zipf {
		return nil
	}
	for i, slice := range traffic.ZipfTable(config.Traffic.Flows) {
		if err := t.objects.Maps[bpfMapZipf].Put(uint32(i), slice); err != nil {
			return err
		}
	}
	return nil
}

// share maps an array of the program's into this process.
func share[T any](t *Tester, name string) ([]T, error) {
	array := t.objects.Maps[name]
	memory, err := unix.Mmap(array.FD(), 0, int(array.MaxEntries()*array.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", name, err)
	}
	t.mapped = append(t.mapped, memory)
	return unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), array.MaxEntries()), nil
}

func programName(config Config) string {
	names := [2]string{bpfProgPushed4, bpfProgPushed6}
	switch workload := config.Traffic.Workload; {
	case workload == traffic.Learning:
		names = [2]string{bpfProgBridged4, bpfProgBridged6}
	case config.Unchanged && workload.Labelled():
		names = [2]string{bpfProgKeptLabel4, bpfProgKeptLabel6}
	case config.Unchanged:
		names = [2]string{bpfProgKeptIp4, bpfProgKeptIp6}
	case workload == traffic.P:
		names = [2]string{bpfProgSwapped4, bpfProgSwapped6}
	case workload == traffic.Egress:
		names = [2]string{bpfProgPopped4, bpfProgPopped6}
	case workload == traffic.Trunk:
		names = [2]string{bpfProgTagged4, bpfProgTagged6}
	case workload == traffic.Gateway:
		return bpfProgDelivered4
	}
	if config.Traffic.IPv6 {
		return names[1]
	}
	return names[0]
}

// load loads one program of tester.c.
func load(name string, delays int) (*ebpf.Collection, *ebpf.Program, error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, nil, err
	}
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	spec.Maps[bpfMapDelays].MaxEntries = uint32(max(delays, 1))
	objects, err := ebpf.NewCollection(spec)
	if errors.Is(err, unix.EPERM) {
		return nil, nil, fmt.Errorf("loading an XDP program needs root (try sudo): %w", unix.EPERM)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("load the XDP program %s, which needs Linux 5.18 or later: %w", name, err)
	}
	return objects, objects.Programs[name], nil
}
