// Package fastpath loads the kernel's executor, a BPF program that walks the same tables as the Go
// pipeline, and provides the memory for those tables.
//
// Every table is a BPF array that this process has mapped, so a change reaches the program by a
// store, with no system call. Packages compiled and pinned build their tables in that memory.
package fastpath

//go:generate -command compile go tool bpf2go -target bpfel -tags linux -no-global-types -cflags "-O2 -g -Wall -Werror -mcpu=v3 -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu"
//go:generate compile -type tables -type cpu -type tap_note -type cause -type drop -type held -type ingress_flags -type device_flags bpf bpf/xdp.c
//go:generate compile tc bpf/tc.c

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"
)

// Config is what the program needs to know of its switch.
type Config struct {
	SelectSeed  uint64
	IdleTimeout time.Duration
	// Full is called, once, with the reason, when the kernel can hold no more of the tables.
	Full func(why error)
}

// Path is the fast path of one switch.
type Path struct {
	config Config
	spec   *ebpf.CollectionSpec
	maps   map[string]*ebpf.Map // by their names in the program
	memory mappings
	shared *bpfTables
	cpus   []bpfCpu
	// growing holds the system calls that add segments, which return long after they have taken effect.
	growing sync.WaitGroup

	loading sync.Mutex
	xdp     map[bool]*ebpf.Program // by whether it takes frames in several buffers
	tc      tcPrograms

	mu    sync.Mutex
	ports [maxPorts]*port // by slot
}

// variables is the map that holds the program's one variable, a struct tables.
const variables = ".bss"

// maxStripes bounds the memory of counters on a machine with many CPUs, some of which then count with atomics.
const maxStripes = 16

// New makes the maps. Programs are loaded as ports need them, once the DFT has its memory.
func New(config Config) (*Path, error) {
	p := &Path{config: config, maps: map[string]*ebpf.Map{}, xdp: map[bool]*ebpf.Program{}}
	if err := p.open(); err != nil {
		_ = p.Close() // the first error says more
		if errors.Is(err, os.ErrPermission) {
			return nil, errors.New("BPF maps need CAP_BPF: run as root, or grant it with setcap")
		}
		return nil, err
	}
	return p, nil
}

func (p *Path) open() (err error) {
	_ = rlimit.RemoveMemlock() // needed only before Linux 5.11; otherwise making a map says what is wrong
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	if p.spec, err = loadBpf(); err != nil {
		return err
	}
	p.spec.Maps[variables].Flags |= unix.BPF_F_MMAPABLE
	shared, err := share[bpfTables](p, variables, 1)
	if err != nil {
		return err
	}
	p.shared = &shared[0]
	p.shared.Settings.SelectSeed, p.shared.Settings.IdleTimeout = p.config.SelectSeed, uint32(p.config.IdleTimeout/time.Second)
	if p.cpus, err = share[bpfCpu](p, bpfMapCpus, cpus); err != nil {
		return err
	}
	for i := range p.cpus {
		p.cpus[i].Stripe = uint64(i % maxStripes * pageWords)
	}
	return errors.Join(p.makeMap(bpfMapSegments), p.makeMap(bpfMapSockets), p.makeMap(bpfMapTapRing))
}

// Close frees the programs and maps. Every port must have been closed, and nothing may use the tables afterwards.
func (p *Path) Close() error {
	p.growing.Wait()
	err := errors.Join(p.memory.unmap(), p.tc.Close())
	for _, program := range p.xdp {
		err = errors.Join(err, program.Close())
	}
	for _, m := range p.maps {
		err = errors.Join(err, m.Close())
	}
	return err
}

// Quiesce returns when every packet that the program was handling has left it.
func (p *Path) Quiesce() {
	for i := range p.cpus {
		passes := &p.cpus[i].Passes
		for seen := atomic.LoadUint64(passes); seen%2 == 1 && atomic.LoadUint64(passes) == seen; {
			runtime.Gosched()
		}
	}
}

// SetClock tells the program what time it is on the switch's clock.
func (p *Path) SetClock(now time.Duration) {
	var monotonic unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &monotonic) // cannot fail for this clock
	atomic.StoreUint64(&p.shared.Settings.Epoch, uint64(monotonic.Nano()-int64(now)))
}

// SetPinning says whether any rule or group has Insert-Flow.
func (p *Path) SetPinning(on bool) { storeFlag(&p.shared.Settings.Pinning, on) }

// SetReportsMisses says whether a packet that matches nothing in table 0 is for a controller.
func (p *Path) SetReportsMisses(on bool) { storeFlag(&p.shared.Settings.ReportsMisses, on) }

// SetDropsFragments says whether IP fragments are dropped.
func (p *Path) SetDropsFragments(on bool) { storeFlag(&p.shared.Settings.DropsFragments, on) }

// SetFallback takes a dataplane.Fallback.
func (p *Path) SetFallback(fallback uint32) {
	atomic.StoreUint32(&p.shared.Settings.Fallback, fallback)
}

// SetLive says whether a port, of any kind, counts as live for groups.
func (p *Path) SetLive(number uint32, live bool) {
	if word, bit := &p.shared.Live[number/32], uint32(1)<<(number%32); live {
		atomic.OrUint32(word, bit)
	} else {
		atomic.AndUint32(word, ^bit)
	}
}

func storeFlag(flag *uint32, on bool) {
	var value uint32
	if on {
		value = 1
	}
	atomic.StoreUint32(flag, value)
}
