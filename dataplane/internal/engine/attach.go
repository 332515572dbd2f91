package engine

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/afxdp"
	"pepswitch/dataplane/internal/tchook"
	"pepswitch/internal/hostlink"
)

// An attachment is all that the engine holds on one interface. The kernel
// undoes every part of it when the process ends.
type attachment struct {
	link    hostlink.Link // as last seen; written under the engine's mu
	mode    mode
	whyHook string
	// whyGeneric and whyCopies say why it has no better mode.
	whyGeneric, whyCopies hostlink.Objection
	// before is the verdict on the interface as it was found.
	before hostlink.Verdict
	// programQueues is how many queues the driver added for XDP. They receive, but only XDP can send on them.
	programQueues int

	queues []*socketQueue
	tc     *tcPart // may be nil, unless the mode is tc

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

// attach prepares an interface that has passed checkLink, in the best mode that works. Its frames stay the host's
// until activate. On error it leaves nothing behind.
func (e *Engine) attach(p *Port, l hostlink.Link) (*attachment, error) {
	verdict := e.judge(l)
	whyGeneric, whyCopies := verdict.Native, verdict.ZeroCopy
	modes, why := e.modes(p, l, verdict)
	var err error
	for _, m := range modes {
		if m.native && errors.Is(err, errNoRedirects) {
			continue
		}
		if m.tc && err != nil {
			why = cmp.Or(whyGeneric.String(), err.Error())
		}
		a := &attachment{link: l, mode: m, before: verdict, whyHook: why, whyGeneric: whyGeneric, whyCopies: whyCopies}
		if err = e.host.Do(func() error { return e.build(p, a) }); err == nil {
			return a, nil
		}
		refused := a.xdp == nil
		if undone := errors.Join(e.unhook(a), e.dismantle(a)); undone != nil || isTaken(err) || errors.Is(err, unix.EPERM) && !m.tc {
			return nil, errors.Join(explain(err), undone)
		}
		switch {
		case m.tc:
			why = "tc failed: " + err.Error()
		case errors.Is(err, errNoRedirects):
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

var errNoRedirects = errors.New("XDP could not send to it")

func (e *Engine) build(p *Port, a *attachment) (err error) {
	if a.claim, err = e.host.Claim(a.link); err != nil {
		return err
	}
	if err := tchook.Clear(a.link.Index); err != nil {
		return err
	}
	if a.mode.tc {
		if err := e.openTC(p, a); err != nil {
			return err
		}
		return e.openFastPort(p, a)
	}
	if err := a.hook(); err != nil {
		return err
	}
	hooked, err := e.host.ByIndex(a.link.Index)
	if err != nil {
		return err
	}
	a.link, a.programQueues = hooked, max(0, hooked.RxQueues-a.link.RxQueues)
	if advice := e.redirectAdvice(a); advice != "" && a.mode.native && !a.mode.zeroCopy && e.mayUseTC(p) && !a.before.XDP.Stands() {
		return fmt.Errorf("%w: %s", errNoRedirects, advice)
	}
	if err := e.openSockets(p, a); err != nil {
		return err
	}
	if a.mode.native && e.config.TCPrograms != nil && e.config.Hook != HookXDP {
		if err := e.openTC(p, a); err != nil {
			e.log.Warn("frames from XDP to ports on tc will go through userspace", "interface", a.link.Name, "why", err)
		}
	}
	return e.loadProgram(p, a)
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
func (e *Engine) activate(a *attachment) error {
	if a.tc != nil && a.fast != nil {
		err := e.host.Do(func() (err error) {
			a.tc.filter, err = tchook.Attach(a.link.Index, e.funnel.programs.Forward)
			return err
		})
		if err != nil {
			return err
		}
	}
	if a.mode.tc {
		e.takeRedirects(a)
		return nil
	}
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
	config := afxdp.Config{Ifindex: a.link.Index, Queue: len(a.queues), RingSize: ringSize, ZeroCopy: a.mode.zeroCopy, MultiBuffer: a.mode.multiBuffer}
	shares, size := 1, chunkSize
	if a.mode.zeroCopy || e.zeroCopyLayout {
		shares, size = maxShares, afxdp.PageChunkSize
		config.PageChunks, config.ReceiveRingSize = true, zeroCopyReceiveRing
	}
	arena, err := e.reserve(shares, size)
	if err != nil {
		return err
	}
	config.UMEM = arena.memory
	socket, err := afxdp.Open(config)
	if err != nil {
		arena.returnShares(shares)
		if errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.ENOMEM) {
			return e.memlockError(err, a, len(arena.memory))
		}
		return err
	}
	a.queues = append(a.queues, newSocketQueue(p, socket, arena, shares, a.mode.multiBuffer))
	return nil
}

func (a *attachment) socketList() (sockets []*afxdp.Socket) {
	for _, q := range a.queues {
		sockets = append(sockets, q.socket)
	}
	return sockets
}

func (e *Engine) openFastPort(p *Port, a *attachment) error {
	setup := FastPortSetup{
		Number: p.number, Ifindex: a.link.Index, OnTC: a.mode.tc, Sockets: a.socketList(), MultiBuffer: a.mode.multiBuffer,
		UnfinishedChecksums: a.link.UnfinishedChecksums(), Hardware: a.link.ReachesHardware(),
	}
	if a.tc != nil {
		setup.Funnel, setup.FunnelQueue = e.funnel.Funnel, a.tc.queue.from
	}
	fast, err := e.config.FastPath.Open(setup)
	if err == nil {
		a.fast = &gate{FastPort: fast}
	}
	return err
}

func (e *Engine) loadProgram(p *Port, a *attachment) (err error) {
	a.whyPlain = e.config.FastPathOff
	if e.config.FastPath != nil {
		if err = e.openFastPort(p, a); err == nil {
			a.redirects.start(e.host, a.link)
			return nil
		}
		a.whyPlain = "the fast path did not load: " + err.Error()
	}
	if a.sockets, err = afxdp.NewSocketMap(a.socketList()); err != nil {
		return err
	}
	a.plain, err = afxdp.NewRedirectProgram(a.sockets, a.mode.multiBuffer)
	return err
}

// unhook stops frames from reaching the sockets, and gives the interface back.
func (e *Engine) unhook(a *attachment) (err error) {
	if a.fast != nil {
		a.fast.set(FastState{MTU: a.link.MTU})
	}
	if a.xdp != nil {
		err = a.xdp.Close()
	}
	if a.tc != nil {
		err = errors.Join(err, e.unhookTC(a))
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
	if a.tc != nil {
		a.tc.queue.abandon(e.workers[0])
	}
	if a.fast != nil {
		errs = append(errs, a.fast.Close())
	}
	return errors.Join(append(errs, released, a.plain.Close(), a.sockets.Close())...)
}
