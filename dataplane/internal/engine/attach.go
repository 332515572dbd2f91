package engine

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/afxdp"
	"pepswitch/internal/hostlink"
)

// singleBufferMTU is the largest MTU whose frames fit one chunk with two VLAN tags.
const singleBufferMTU = chunkSize - afxdp.Headroom - ethernetHeader - 8

// An attachment is all that the engine holds on one interface. The kernel
// undoes every part of it when the process ends.
type attachment struct {
	link hostlink.Link // as last seen; written under the engine's mu
	mode mode
	// whyGeneric and whyCopies say why it has no better mode.
	whyGeneric, whyCopies hostlink.Objection
	// before is the verdict on the interface as it was found.
	before hostlink.Verdict
	// programQueues is how many queues the driver added for XDP. They receive, but only XDP can send on them.
	programQueues int

	queues []*socketQueue

	// Either fast supplies the program, or it is plain and whyPlain says why.
	fast     *gate
	plain    *ebpf.Program
	sockets  *ebpf.Map // plain's
	whyPlain string

	xdp       link.Link
	programID uint32
	claim     *hostlink.Claim
	redirects redirectAudit
	hazards   []hostlink.Objection // those that the log has told of
	sending   sendWatch
}

// A mode is one way to serve an interface.
type mode struct{ native, zeroCopy, multiBuffer bool }

// modes lists those worth trying, best first. Multi-buffer is wanted at any
// MTU, so that the MTU can rise without a break in service.
func (e *Engine) modes(l hostlink.Link, v hostlink.Verdict) []mode {
	all := []mode{
		{native: true, zeroCopy: true, multiBuffer: true},
		{native: true, zeroCopy: true},
		{native: true, multiBuffer: true},
		{native: true},
		{multiBuffer: true},
		{},
	}
	return slices.DeleteFunc(all, func(m mode) bool {
		return m.native && v.Native.Stands() || m.zeroCopy && (!e.config.ZeroCopy || v.ZeroCopy.Stands()) ||
			m.multiBuffer && !e.hasMultiBuffer || !m.multiBuffer && l.MTU > singleBufferMTU
	})
}

// checkLink finds what rules an interface out, without touching it.
func (e *Engine) checkLink(l hostlink.Link) error {
	switch {
	case !l.Ethernet:
		return errors.New("it is not an Ethernet interface")
	case l.MTU > MaxMTU:
		return mtuError(l, MaxMTU, "the switch's limit")
	case l.MTU > singleBufferMTU && !e.hasMultiBuffer:
		return mtuError(l, singleBufferMTU, "the limit without multi-buffer AF_XDP, which came in Linux 6.6")
	case l.HasProgram:
		return programError(l)
	}
	return nil
}

// attach prepares an interface that has passed checkLink, in the best mode that works. Its frames stay the host's
// until activate. On error it leaves nothing behind.
func (e *Engine) attach(p *Port, l hostlink.Link) (*attachment, error) {
	verdict := e.judge(l)
	whyGeneric, whyCopies := verdict.Native, verdict.ZeroCopy
	var err error
	for _, m := range e.modes(l, verdict) {
		a := &attachment{link: l, mode: m, before: verdict, whyGeneric: whyGeneric, whyCopies: whyCopies}
		if err = e.host.Do(func() error { return e.build(p, a) }); err == nil {
			return a, nil
		}
		refused := a.xdp == nil
		if undone := errors.Join(e.unhook(a), e.dismantle(a)); undone != nil || isTaken(err) || errors.Is(err, unix.EPERM) {
			return nil, errors.Join(explain(err), undone)
		}
		switch {
		case m.zeroCopy:
			whyCopies = hostlink.Objection{Why: err.Error()}
		case !refused:
			return nil, explain(err) // copying sockets are the same in every mode
		case m.native:
			whyGeneric = hostlink.ExplainRefusal(l, err)
		}
	}
	return nil, explain(err)
}

func (e *Engine) build(p *Port, a *attachment) (err error) {
	if err := a.hook(); err != nil {
		return err
	}
	hooked, err := e.host.ByIndex(a.link.Index)
	if err != nil {
		return err
	}
	a.link, a.programQueues = hooked, max(0, hooked.RxQueues-a.link.RxQueues)
	if err := e.openSockets(p, a); err != nil {
		return err
	}
	if err := e.loadProgram(p, a); err != nil {
		return err
	}
	if a.fast != nil {
		a.redirects.start(e.host, a.link)
	}
	a.claim, err = e.host.Claim(a.link)
	return err
}

// hook attaches a program that passes every frame on. A driver shows only then whether it can do the mode, and
// with how many queues.
func (a *attachment) hook() error {
	const xdpPass = 2
	spec := &ebpf.ProgramSpec{
		Name: "pepswitch_wait", Type: ebpf.XDP, AttachType: ebpf.AttachXDP,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, xdpPass), asm.Return()},
	}
	if a.mode.multiBuffer {
		spec.Flags = unix.BPF_F_XDP_HAS_FRAGS
	}
	program, err := ebpf.NewProgram(spec)
	if err != nil {
		return fmt.Errorf("load an XDP program: %w", err)
	}
	defer program.Close()
	options := link.XDPOptions{Program: program, Interface: a.link.Index, Flags: link.XDPGenericMode}
	if a.mode.native {
		options.Flags = link.XDPDriverMode
	}
	xdp, err := link.AttachXDP(options)
	if err != nil {
		return fmt.Errorf("attach the XDP program: %w", err)
	}
	a.xdp = xdp
	return nil
}

// activate begins to take the interface's frames.
func (a *attachment) activate() error {
	program := a.plain
	if a.fast != nil {
		program = a.fast.Program()
	}
	if err := a.xdp.Update(program); err != nil {
		return fmt.Errorf("attach the XDP program: %w", err)
	}
	info, err := a.xdp.Info()
	if err != nil {
		return fmt.Errorf("read the XDP attachment: %w", err)
	}
	a.programID = uint32(info.Program)
	return nil
}

// openSockets binds every queue.
func (e *Engine) openSockets(p *Port, a *attachment) error {
	deadline := time.Now().Add(takenPatience)
	for len(a.queues) < a.link.RxQueues {
		switch err := e.openSocket(p, a); {
		case errors.Is(err, unix.EBUSY) && time.Now().Before(deadline):
			time.Sleep(takenRetry) // the kernel frees a closed socket's queue later
		case errors.Is(err, unix.EINVAL) && len(a.queues) > 0 && !a.mode.zeroCopy:
			return nil // a driver that does not count its queues may use fewer than it allocated
		case err != nil:
			return err
		}
	}
	return nil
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
	a.whyPlain = e.config.FastPathOff
	if e.config.FastPath != nil {
		fast, err := e.config.FastPath.Open(FastPortSetup{
			Number: p.number, Ifindex: a.link.Index, Sockets: sockets,
			UnfinishedChecksums: a.link.UnfinishedChecksums(), MultiBuffer: a.mode.multiBuffer,
		})
		if err == nil {
			a.fast = &gate{FastPort: fast}
			return nil
		}
		a.whyPlain = "the fast path did not load: " + err.Error()
	}
	if a.sockets, err = afxdp.NewSocketMap(sockets); err != nil {
		return err
	}
	a.plain, err = afxdp.NewRedirectProgram(a.sockets, a.mode.multiBuffer)
	return err
}

// unhook stops frames from reaching the sockets, and gives the interface back.
func (e *Engine) unhook(a *attachment) (err error) {
	if a.fast != nil {
		a.fast.set(gateState{mtu: a.link.MTU})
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
	var released error
	if a.claim != nil {
		released = a.claim.Close()
	}
	closing.Wait()
	e.payRefunds()
	if a.fast != nil {
		errs = append(errs, a.fast.Close())
	}
	return errors.Join(append(errs, released, a.plain.Close(), a.sockets.Close())...)
}
