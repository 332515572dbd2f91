package fastpath

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/engine"
)

const maxPorts = len(xdpQueue{}.Sent)

type tally struct{ packets, bytes uint64 }

// port is one port's copy of the program, and its queues' counters.
type port struct {
	path    *Path
	number  uint32
	ifindex uint32
	slot    uint8
	program *ebpf.Program
	array   *sharedArray
	queues  []xdpQueue
	// before is what had been sent to earlier ports in the same slot.
	before tally
}

// Open loads the program for a port.
func (p *Path) Open(setup engine.FastPortSetup) (engine.FastPort, error) {
	port := &port{path: p, number: setup.Number, ifindex: uint32(setup.Ifindex)}
	if err := port.load(setup); err != nil {
		return nil, errors.Join(err, port.free())
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	slot := slices.Index(p.ports[:], nil)
	if slot < 0 {
		return nil, errors.Join(fmt.Errorf("the fast path serves at most %d ports", maxPorts), port.free())
	}
	port.slot, port.before = uint8(slot), p.sentTo(uint8(slot))
	p.ports[slot] = port
	return port, nil
}

func (p *port) load(setup engine.FastPortSetup) (err error) {
	spec := p.path.spec.Copy()
	spec.Maps[xdpMapQueues].MaxEntries = uint32(setup.Queues)
	spec.Maps[xdpMapSockets].MaxEntries = setup.Sockets.MaxEntries()
	if p.array, err = newSharedArray(spec.Maps[xdpMapQueues]); err != nil {
		return err
	}
	p.queues = view[xdpQueue](p.array.memory, setup.Queues)
	maps := map[string]*ebpf.Map{xdpMapQueues: p.array.Map, xdpMapSockets: setup.Sockets}
	for name, array := range p.path.arrays {
		maps[name] = array.Map
	}
	if setup.MultiBuffer {
		spec.Programs[xdpProgForward].Flags |= unix.BPF_F_XDP_HAS_FRAGS
	}
	if err := errors.Join(
		spec.Variables[xdpVarInPort].Set(uint16(setup.Number)),
		spec.Variables[xdpVarUnfinishedChecksums].Set(setup.UnfinishedChecksums),
		spec.Variables[xdpVarMultiBuffer].Set(setup.MultiBuffer),
		spec.Variables[xdpVarBacklogLimit].Set(uint32(setup.Backlog)),
	); err != nil {
		return err
	}
	var loaded xdpPrograms
	if err := spec.LoadAndAssign(&loaded, &ebpf.CollectionOptions{MapReplacements: maps}); err != nil {
		return fmt.Errorf("the kernel refuses the fast path's program, which needs Linux 6.3, CAP_BPF and CAP_PERFMON: %w", err)
	}
	p.program = loaded.Forward
	return nil
}

func (p *port) free() error {
	err := p.program.Close()
	if p.array != nil {
		err = errors.Join(err, p.array.close())
	}
	return err
}

func (p *port) Program() *ebpf.Program { return p.program }

func (p *port) SetState(receive, transmit bool, mtu int) {
	if !transmit {
		mtu = 0
	}
	p.path.tables.setPort(p.number, p.ifindex, uint16(mtu), p.slot, receive)
}

func (p *port) Processed(queue int, ticket uint64) {
	atomic.StoreUint32(&p.queues[queue].Done, uint32(ticket))
}

func (p *port) Counters() engine.FastCounters {
	p.path.mu.Lock()
	defer p.path.mu.Unlock()
	sent := p.path.sentTo(p.slot)
	flows, labels := p.hits()
	c := engine.FastCounters{RxPackets: flows + labels, TxPackets: sent.packets - p.before.packets, TxBytes: sent.bytes - p.before.bytes}
	for i := range p.queues {
		c.RxBytes += atomic.LoadUint64(&p.queues[i].Bytes)
		c.Dropped += atomic.LoadUint64(&p.queues[i].Shed)
	}
	return c
}

func (p *port) hits() (flows, labels uint64) {
	for i := range p.queues {
		flows += atomic.LoadUint64(&p.queues[i].FlowHits)
		labels += atomic.LoadUint64(&p.queues[i].LabelHits)
	}
	return flows, labels
}

func (p *port) addSent(slot uint8, total *tally) {
	for i := range p.queues {
		total.packets += atomic.LoadUint64(&p.queues[i].Sent[slot].Packets)
		total.bytes += atomic.LoadUint64(&p.queues[i].Sent[slot].Bytes)
	}
}

func (p *port) Close() error {
	path := p.path
	p.SetState(false, false, 0)
	path.mu.Lock()
	defer path.mu.Unlock()
	flows, labels := p.hits()
	path.closed.flowHits += flows
	path.closed.labelHits += labels
	for slot := range maxPorts {
		p.addSent(uint8(slot), &path.closed.sent[slot])
	}
	path.ports[p.slot] = nil
	return p.free()
}

// sentTo adds up what all ports have ever sent to a slot. It needs mu.
func (p *Path) sentTo(slot uint8) tally {
	total := p.closed.sent[slot]
	for _, from := range &p.ports {
		if from != nil {
			from.addSent(slot, &total)
		}
	}
	return total
}

// Hits returns how many packets the program has forwarded by the DFT, and by label.
func (p *Path) Hits() (flows, labels uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	flows, labels = p.closed.flowHits, p.closed.labelHits
	for _, port := range &p.ports {
		if port != nil {
			f, l := port.hits()
			flows, labels = flows+f, labels+l
		}
	}
	return flows, labels
}
