// Package fastpath loads the XDP program that forwards labelled frames and
// pinned flows by itself, and keeps it told of userspace's decisions.
//
// Every table is a BPF array that this process has mapped, so a decision
// reaches the program by a store, with no system call. The DFT is not copied at
// all: package flowtable builds it in that memory.
package fastpath

//go:generate go tool bpf2go -target bpfel -tags linux -no-global-types -type tables -type queue -type plan -type label_rule xdp bpf/forward.c -- -O2 -g -Wall -Werror -mcpu=v3 -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"pepswitch/flowtable"
)

// variables is the map that holds the program's one variable, a struct tables.
const variables = ".bss"

// Path is the fast path of one switch.
type Path struct {
	spec   *ebpf.CollectionSpec
	arrays map[string]*sharedArray // those that all ports use, by their names in the program
	tables *xdpTables
	dft    *flowtable.DFT
	// Storing into a map of maps makes the kernel wait for running programs.
	graceMap, graceValue *ebpf.Map

	labels labelTable

	mu    sync.Mutex
	ports [maxPorts]*port // by slot
	// closed holds what ports that no longer exist have counted.
	closed struct {
		flowHits, labelHits uint64
		sent                [maxPorts]tally
	}
}

// New makes the maps, with a DFT in them. Programs are loaded as ports are opened.
func New(config flowtable.DFTConfig) (*Path, error) {
	p := &Path{arrays: map[string]*sharedArray{}}
	if err := p.open(config); err != nil {
		_ = p.Close() // the first error says more
		if errors.Is(err, os.ErrPermission) {
			return nil, errors.New("BPF maps need CAP_BPF: run as root, or grant it with setcap")
		}
		return nil, err
	}
	return p, nil
}

func (p *Path) open(config flowtable.DFTConfig) (err error) {
	_ = rlimit.RemoveMemlock() // needed only before Linux 5.11; otherwise making a map says what is wrong
	if p.spec, err = loadXdp(); err != nil {
		return err
	}
	delete(p.spec.Variables, xdpVarDecisions) // or each port would copy its megabytes of zeros
	p.spec.Maps[variables].Flags |= unix.BPF_F_MMAPABLE
	memory, err := p.share(variables, 1)
	if err != nil {
		return err
	}
	p.tables = &view[xdpTables](memory, 1)[0]
	p.labels.init(p.tables)
	inner := &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	if p.graceValue, err = ebpf.NewMap(inner); err != nil {
		return fmt.Errorf("making a map: %w", err)
	}
	if p.graceMap, err = ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: inner}); err != nil {
		return fmt.Errorf("making a map of maps: %w", err)
	}
	config.Mirror = mirror{p}
	p.dft, err = flowtable.NewDFT(config)
	return err
}

// share makes one of the arrays that all ports use, and returns its memory.
func (p *Path) share(name string, length int) ([]byte, error) {
	spec := p.spec.Maps[name]
	spec.MaxEntries = uint32(length)
	array, err := newSharedArray(spec)
	if err != nil {
		return nil, err
	}
	p.arrays[name] = array
	return array.memory, nil
}

// DFT returns the table that the program reads. Close it before the Path.
func (p *Path) DFT() *flowtable.DFT { return p.dft }

// Close frees the maps. Every port must have been closed.
func (p *Path) Close() error {
	err := errors.Join(p.graceMap.Close(), p.graceValue.Close())
	for _, array := range p.arrays {
		err = errors.Join(err, array.close())
	}
	return err
}

// Quiesce returns when every packet that the program was handling has left it.
// That takes an RCU grace period: some milliseconds.
func (p *Path) Quiesce() {
	if p.graceMap.Put(uint32(0), p.graceValue) != nil {
		time.Sleep(100 * time.Millisecond) // many times longer than a packet takes
	}
}

// mirror is the Path as the DFT sees it.
type mirror struct{ *Path }

func (m mirror) Memory(buckets, entries int) (control, index, table []byte, err error) {
	control = m.arrays[variables].memory // struct tables begins with it
	if index, err = m.share(xdpMapDftIndex, buckets); err != nil {
		return nil, nil, nil, err
	}
	table, err = m.share(xdpMapDftEntries, entries)
	return control, index, table, err
}

func (m mirror) Recorded(id uint16, actions []flowtable.Action) {
	m.tables.Plans[id] = compile(actions, fromIP)
}
