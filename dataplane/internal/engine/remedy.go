package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pepswitch/internal/hostlink"
)

// This file words what is wrong with a port, and what to do about it.

func mtuError(l hostlink.Link, limit int, what string) error {
	return fmt.Errorf("its MTU of %d is over %d, %s; lower it with `ip link set %s mtu %d`", l.MTU, limit, what, hostlink.ShellWord(l.Name), limit)
}

// errTaken marks an interface that has a program or a socket of someone else's.
var errTaken = errors.New("it is in use")

func isTaken(err error) bool {
	return errors.Is(err, errTaken) || errors.Is(err, hostlink.ErrClaimed) || errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST)
}

func programError(l hostlink.Link) error {
	what := fmt.Sprintf("the XDP program with id %d", l.Program)
	// Only CAP_SYS_ADMIN may read the name.
	if program, err := ebpf.NewProgramFromID(ebpf.ProgramID(l.Program)); err == nil {
		defer program.Close()
		if info, err := program.Info(); err == nil && info.Name != "" {
			what = fmt.Sprintf("the XDP program %q (id %d)", info.Name, l.Program)
		}
	}
	return fmt.Errorf("%w by %s; stop the switch or tool that attached it, or if none is running, remove it with `ip link set %s xdp off`",
		errTaken, what, hostlink.ShellWord(l.Name))
}

// memlockError gives the bytes that the sockets so far, and all of a's, need.
func (e *Engine) memlockError(err error, a *attachment, each int) error {
	var limit unix.Rlimit
	if hasCapability(unix.CAP_IPC_LOCK) || unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return err
	}
	sockets := a.link.RxQueues
	for _, p := range e.ports {
		if p.attached != nil {
			sockets += len(p.attached.queues)
		}
	}
	return fmt.Errorf("the memlock limit of %d bytes is too low: each queue of each port counts %d, which makes %d so far, beside what this user's "+
		"other processes have locked; raise it (`ulimit -l unlimited`, or LimitMEMLOCK=infinity under systemd) or grant CAP_IPC_LOCK: %w",
		limit.Cur, each, sockets*each, err)
}

func hasCapability(capability int) bool {
	var sets [2]unix.CapUserData
	if unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return false
	}
	return sets[capability/32].Effective&(1<<(capability%32)) != 0
}

// checkCapabilities names all that are missing at once, where the kernel would
// refuse one step at a time.
func checkCapabilities() error {
	var missing []string
	if !hasCapability(unix.CAP_NET_RAW) {
		missing = append(missing, "CAP_NET_RAW")
	}
	if !hasCapability(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !hasCapability(unix.CAP_BPF) && !hasCapability(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	if len(missing) == 0 {
		return nil
	}
	return fmt.Errorf("the process lacks %s; run it with sudo, or grant them with "+
		"`setcap cap_net_raw,cap_net_admin,cap_bpf,cap_perfmon,cap_ipc_lock=ep` on the binary: %w", strings.Join(missing, ", "), unix.EPERM)
}

// explain adds the likely cause to an error from the kernel.
func explain(err error) error {
	switch {
	case errors.Is(err, hostlink.ErrNotFound):
		return fmt.Errorf("%w in this network namespace; `ip -brief link` lists them", err)
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w by another process's AF_XDP socket or XDP program; stop that first: %w", errTaken, err)
	case errors.Is(err, unix.EAFNOSUPPORT):
		return fmt.Errorf("%w; the kernel needs CONFIG_XDP_SOCKETS, and a sandbox must allow AF_XDP and AF_PACKET", err)
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%w; capabilities must come from the initial user namespace, and a sandbox must allow the bpf system call", err)
	}
	return err
}

// slowAdvice says why the fast path may not send to an interface, or "" if it may.
func (e *Engine) slowAdvice(a *attachment) string {
	switch {
	case a.fast == nil:
		return cmp.Or(a.whyPlain, "the fast path is off")
	case a.mode.tc:
		return ""
	case !a.mode.native:
		return "the fast path needs native XDP, and " + a.whyGeneric.String()
	}
	return e.redirectAdvice(a)
}

func (e *Engine) redirectAdvice(a *attachment) string {
	l := a.link
	l.ProgramQueues = a.programQueues
	switch redirects := e.judge(l).Redirects; {
	case redirects.Stands():
		return redirects.String()
	case l.Features.Known && !l.Features.MultiBufferTarget && l.MTU > singleBufferMTU:
		return fmt.Sprintf("the driver takes no XDP redirects of jumbo frames: run `ip link set %s mtu 1500`", hostlink.ShellWord(l.Name))
	}
	return ""
}

func (e *Engine) warnOfMode(p *Port, a *attachment) {
	log := e.log.With("port", p.number, "interface", a.link.Name)
	if !a.mode.native && !a.mode.tc {
		log.Warn("using generic XDP, which is slower", "why", a.whyGeneric.String())
	}
	if e.config.ZeroCopy && !a.mode.zeroCopy {
		log.Warn("copying frames, though zero-copy was asked for", "why", a.whyCopies.String())
	}
}

// warnOfHazards names each setting that spoils frames or keeps them from the port, once.
func (e *Engine) warnOfHazards(p *Port, a *attachment) {
	hazards := a.link.Hazards()
	if !a.mode.tc {
		hazards = append(hazards, e.host.XDPHazards(a.link, a.mode.native)...)
	}
	for _, hazard := range hazards {
		if !slices.Contains(a.hazards, hazard) {
			e.log.Warn("some frames cannot work", "port", p.number, "interface", a.link.Name, "why", hazard.String())
		}
	}
	a.hazards = hazards
}

func (e *Engine) logPath(s *portState) {
	log := e.log.With("port", s.Number, "interface", s.Name, "hook", s.Hook, "hook_reason", s.HookReason,
		"xdp", s.XDPMode, "queues", s.Queues, "zero_copy", s.ZeroCopy)
	if s.Fast {
		log.Info("port uses the fast path")
	} else {
		log.Info("port uses AF_XDP", "why", s.Advice)
	}
}

func (e *Engine) logChange(old, s *portState) {
	switch {
	case s.Fault != old.Fault && s.Fault != "":
		e.log.Warn("port does not work", "port", s.Number, "interface", s.Name, "why", s.Fault)
	case s.Fault != old.Fault:
		e.log.Info("port has recovered", "port", s.Number, "interface", s.Name)
	case s.XDPMode == "detached":
		if s.Advice != old.Advice {
			e.log.Warn("port waits for its interface", "port", s.Number, "interface", s.Name, "why", s.Advice)
		}
	case s.Advice != old.Advice || s.XDPMode != old.XDPMode || s.Queues != old.Queues:
		e.logPath(s)
	case s.LinkUp != old.LinkUp || s.Name != old.Name || s.MTU != old.MTU:
		e.log.Info("port changed", "port", s.Number, "interface", s.Name, "link_up", s.LinkUp, "mtu", s.MTU)
	}
}
