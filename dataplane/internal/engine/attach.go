package engine

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/afxdp"
	"pepswitch/dataplane/internal/hostlink"
)

// singleBufferMTU is the largest MTU whose frames fit one chunk with two VLAN tags.
const singleBufferMTU = chunkSize - afxdp.Headroom - ticketBytes - ethernetHeader - 8

// An attachment is all that the engine holds on one interface. The kernel
// undoes every part of it when the process ends.
type attachment struct {
	link    hostlink.Link // as last seen; written under the engine's mu
	queues  []*socketQueue
	mode    socketMode
	sockets *ebpf.Map

	// Either fast supplies the program, or it is plain and whyPlain says why.
	fast     *gate
	plain    *ebpf.Program
	whyPlain string

	xdp         link.Link
	programID   uint32
	whyGeneric  error // nil in native mode
	virtual     bool
	promiscuous bool
	redirects   redirectAudit
}

type socketMode struct{ zeroCopy, multiBuffer bool }

func (a *attachment) native() bool { return a.whyGeneric == nil }

// attach takes over an interface. On error it leaves nothing behind.
func (e *Engine) attach(p *Port, l hostlink.Link) (*attachment, error) {
	switch {
	case !l.Ethernet:
		return nil, errors.New("it is not an Ethernet interface")
	case l.MTU > MaxMTU:
		return nil, mtuError(l, MaxMTU, "the switch's limit")
	case l.HasProgram:
		return nil, programError(l)
	}
	a := &attachment{link: l, virtual: e.host.IsVirtual(l)}
	err := e.host.Do(func() error {
		if err := e.openSockets(p, a); err != nil {
			return err
		}
		if err := e.loadProgram(p, a); err != nil {
			return err
		}
		if err := a.attachProgram(); err != nil {
			return err
		}
		err := e.host.SetPromiscuous(l.Index, true)
		a.promiscuous = err == nil
		return err
	})
	if err != nil {
		return nil, errors.Join(explain(err), e.unhook(a), e.dismantle(a))
	}
	if a.fast != nil {
		a.redirects.start(e.host, l)
	}
	return a, nil
}

// openSockets binds every queue, in the best mode that the first accepts.
func (e *Engine) openSockets(p *Port, a *attachment) (err error) {
	for _, a.mode = range socketModes(a.link) {
		if err = e.openSocket(p, a); err == nil || errors.Is(err, unix.EBUSY) {
			break
		}
	}
	if errors.Is(err, unix.EINVAL) && a.link.MTU > singleBufferMTU {
		return mtuError(a.link, singleBufferMTU, "the limit without multi-buffer AF_XDP, which came in Linux 6.6")
	}
	for err == nil && len(a.queues) < a.link.RxQueues {
		// A driver that does not count its queues may use fewer than it allocated.
		if err = e.openSocket(p, a); errors.Is(err, unix.EINVAL) && !a.mode.zeroCopy {
			return nil
		}
	}
	return err
}

// socketModes lists the modes worth trying, best first. Multi-buffer is wanted
// at any MTU, so that the MTU can rise without a break in service.
func socketModes(l hostlink.Link) (modes []socketMode) {
	for _, zeroCopy := range []bool{true, false} {
		if zeroCopy && !l.Features.ZeroCopy && (l.Features.Known || l.Kind != "device") {
			continue
		}
		modes = append(modes, socketMode{zeroCopy: zeroCopy, multiBuffer: true})
		if l.MTU <= singleBufferMTU {
			modes = append(modes, socketMode{zeroCopy: zeroCopy})
		}
	}
	return modes
}

func (e *Engine) openSocket(p *Port, a *attachment) error {
	shares := 1
	if a.mode.zeroCopy {
		shares = maxShares
	}
	arena, err := e.reserve(shares)
	if err != nil {
		return err
	}
	socket, err := afxdp.Open(afxdp.Config{
		Ifindex: a.link.Index, Queue: len(a.queues), UMEM: arena.memory, RingSize: ringSize,
		ZeroCopy: a.mode.zeroCopy, MultiBuffer: a.mode.multiBuffer,
	})
	if err != nil {
		arena.returnShares(shares)
		if errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) {
			return e.memlockError(err, a)
		}
		return err
	}
	a.queues = append(a.queues, newSocketQueue(p, socket, arena, shares, a.mode.multiBuffer))
	return nil
}

func (e *Engine) loadProgram(p *Port, a *attachment) (err error) {
	var sockets []*afxdp.Socket
	for _, q := range a.queues {
		sockets = append(sockets, q.socket)
	}
	if a.sockets, err = afxdp.NewSocketMap(sockets); err != nil {
		return err
	}
	a.whyPlain = e.config.FastPathOff
	if e.config.FastPath != nil {
		fast, err := e.config.FastPath.Open(FastPortSetup{
			Number: p.number, Ifindex: a.link.Index, Queues: len(a.queues), Sockets: a.sockets, Backlog: a.queues[0].shares * shareBuffers,
			UnfinishedChecksums: a.virtual, MultiBuffer: a.mode.multiBuffer,
		})
		if err == nil {
			a.fast = &gate{FastPort: fast}
			for _, q := range a.queues {
				q.prefix = ticketBytes
			}
			return nil
		}
		a.whyPlain = "the fast path did not load: " + err.Error()
	}
	a.plain, err = afxdp.NewRedirectProgram(a.sockets, a.mode.multiBuffer)
	return err
}

func (a *attachment) attachProgram() (err error) {
	options := link.XDPOptions{Program: a.plain, Interface: a.link.Index, Flags: link.XDPDriverMode}
	if a.fast != nil {
		options.Program = a.fast.Program()
	}
	a.xdp, err = link.AttachXDP(options)
	if err != nil && !isTaken(err) && !errors.Is(err, unix.EPERM) && !a.mode.zeroCopy {
		a.whyGeneric, options.Flags = err, link.XDPGenericMode
		a.xdp, err = link.AttachXDP(options)
	}
	if err != nil {
		return fmt.Errorf("attach the XDP program: %w", err)
	}
	info, err := a.xdp.Info()
	if err != nil {
		return fmt.Errorf("read the XDP attachment: %w", err)
	}
	a.programID = uint32(info.Program)
	return nil
}

// unhook stops frames from reaching the sockets, and gives the interface back.
func (e *Engine) unhook(a *attachment) (err error) {
	if a.fast != nil {
		a.fast.set(gateState{mtu: a.link.MTU})
	}
	if a.promiscuous {
		// It fails only if the interface has gone, and the claim with it.
		_ = e.host.SetPromiscuous(a.link.Index, false)
	}
	if a.xdp != nil {
		err = a.xdp.Close()
	}
	return err
}

// dismantle frees an unhooked attachment that no worker uses.
func (e *Engine) dismantle(a *attachment) error {
	errs := make([]error, len(a.queues))
	var closing sync.WaitGroup // each close waits for an RCU grace period
	for i, q := range a.queues {
		r := refund{arena: q.arena, shares: q.shares, buffers: q.abandon(e.workers[0])}
		if a.mode.zeroCopy {
			r.due = time.Now().Add(driverGrace)
		}
		e.refunds = append(e.refunds, r)
		closing.Go(func() { errs[i] = q.socket.Close() })
	}
	closing.Wait()
	e.payRefunds()
	if a.fast != nil {
		errs = append(errs, a.fast.Close())
	}
	return errors.Join(append(errs, a.plain.Close(), a.sockets.Close())...)
}
