package fastpath

import (
	"fmt"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"

	"pepswitch/dataplane/internal/engine"
)

const (
	maxPorts      = len(bpfCpu{}.Received)
	maxQueues     = 256
	ingressProbes = 16
	// No frame up to this MTU comes in several buffers.
	singleBufferMTU = 1600
)

// port is the program's entry for one interface.
type port struct {
	path    *Path
	setup   engine.FastPortSetup
	slot    uint8
	place   int // in the table of ingress ports
	program *ebpf.Program
	// before is what earlier ports in the same slot had counted.
	before engine.FastCounters
}

// Open makes an interface known to the program.
func (p *Path) Open(setup engine.FastPortSetup) (engine.FastPort, error) {
	program, err := p.firstProgram(setup)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	slot := slices.Index(p.ports[:], nil)
	if slot < 0 || len(setup.Sockets) > maxQueues {
		return nil, fmt.Errorf("the fast path serves at most %d ports, of %d queues each", maxPorts, maxQueues)
	}
	place, err := p.freePlace(setup.Ifindex)
	if err != nil {
		return nil, err
	}
	for queue, socket := range setup.Sockets { // the kernel takes a socket out of the map when it closes
		if err := p.maps[bpfMapSockets].Put(uint32(slot*maxQueues+queue), uint32(socket.FD())); err != nil {
			return nil, fmt.Errorf("add queue %d to an XSKMAP: %w", queue, err)
		}
	}
	port := &port{path: p, setup: setup, slot: uint8(slot), place: place, program: program}
	port.before = port.Counters()
	if funnel := setup.Funnel; funnel != nil {
		atomic.StoreUint32(&p.shared.Settings.Funnel, uint32(funnel.Index))
		atomic.StoreUint32(&p.shared.Settings.Cutter, uint32(funnel.Cutter))
	}
	port.SetState(engine.FastState{})
	p.ports[slot] = port
	return port, nil
}

// firstProgram returns the one that a port's frames meet first.
func (p *Path) firstProgram(setup engine.FastPortSetup) (*ebpf.Program, error) {
	if !setup.OnTC {
		return p.xdpProgram(setup.MultiBuffer)
	}
	programs, err := p.TCPrograms()
	return programs.Forward, err
}

// freePlace needs mu.
func (p *Path) freePlace(ifindex int) (int, error) {
	for i := range ingressProbes {
		if place := (ifindex + i) % len(p.shared.Ingress); place != loopback && p.loadIngress(place) == 0 {
			return place, nil
		}
	}
	return 0, fmt.Errorf("too many ports have an interface index near %d, modulo %d", ifindex, len(p.shared.Ingress))
}

func (p *Path) ingress(place int) *uint64    { return (*uint64)(unsafe.Pointer(&p.shared.Ingress[place])) }
func (p *Path) loadIngress(place int) uint64 { return atomic.LoadUint64(p.ingress(place)) }

func (p *port) egress() *uint64 {
	return (*uint64)(unsafe.Pointer(&p.path.shared.Egress[p.setup.Number]))
}

// pack makes a struct ingress or a struct egress, which is written in one store.
func pack(ifindex uint32, middle uint16, slot, flags uint8) uint64 {
	return uint64(ifindex) | uint64(middle)<<32 | uint64(slot)<<48 | uint64(flags)<<56
}

func (p *port) Program() *ebpf.Program { return p.program }

func (p *port) SetState(state engine.FastState) {
	setup := &p.setup
	ingress := when(state.Receive, bpfIngressFlagsRECEIVES) | when(setup.UnfinishedChecksums, bpfIngressFlagsUNFINISHED_CHECKSUMS) |
		when(state.MTU > singleBufferMTU, bpfIngressFlagsJUMBO) | when(setup.Funnel != nil, bpfIngressFlagsALSO_ON_TC)
	flags := when(setup.OnTC, bpfDeviceFlagsON_TC) | when(setup.Hardware, bpfDeviceFlagsHARDWARE) | when(state.SumsOnlyIP, bpfDeviceFlagsSUMS_ONLY_IP)
	device := when(state.Transmit, uint32(state.MTU)) | uint32(flags)<<16
	if setup.FunnelQueue != nil {
		device |= uint32(setup.FunnelQueue.Number) << 24
	}
	atomic.StoreUint32((*uint32)(unsafe.Pointer(&p.path.shared.Devices[p.slot])), device)
	atomic.StoreUint64(p.path.ingress(p.place), pack(uint32(setup.Ifindex), uint16(setup.Number), p.slot, uint8(ingress)))
	atomic.StoreUint64(p.egress(), pack(uint32(setup.Ifindex), uint16(when(state.Redirect, uint32(state.MTU))), p.slot, 0))
}

func when[T ~uint32](condition bool, value T) T {
	if condition {
		return value
	}
	return 0
}

func (p *port) Counters() engine.FastCounters {
	var c engine.FastCounters
	for i := range p.path.cpus {
		cpu := &p.path.cpus[i]
		received, byXDP, byTC := &cpu.Received[p.slot], &cpu.Redirected[p.slot], &cpu.Transmitted[p.slot]
		c.RxPackets, c.RxBytes = c.RxPackets+atomic.LoadUint64(&received.Packets), c.RxBytes+atomic.LoadUint64(&received.Bytes)
		redirects := atomic.LoadUint64(&byXDP.Packets)
		c.Redirects, c.TxPackets = c.Redirects+redirects, c.TxPackets+redirects+atomic.LoadUint64(&byTC.Packets)
		c.TxBytes += atomic.LoadUint64(&byXDP.Bytes) + atomic.LoadUint64(&byTC.Bytes)
	}
	return engine.FastCounters{
		RxPackets: c.RxPackets - p.before.RxPackets, RxBytes: c.RxBytes - p.before.RxBytes,
		TxPackets: c.TxPackets - p.before.TxPackets, TxBytes: c.TxBytes - p.before.TxBytes, Redirects: c.Redirects - p.before.Redirects,
	}
}

func (p *port) Close() error {
	path := p.path
	path.mu.Lock()
	defer path.mu.Unlock()
	atomic.StoreUint64(path.ingress(p.place), 0)
	atomic.StoreUint64(p.egress(), 0)
	path.ports[p.slot] = nil
	return nil
}
