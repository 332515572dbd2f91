package engine

import (
	"errors"

	"pepswitch/dataplane/internal/tchook"
	"pepswitch/internal/hostlink"
)

// A tcPart is an attachment's share of the tc hook. A port on XDP has one too, for its frames to ports on tc.
type tcPart struct {
	queue  *stackQueue
	filter tchook.Filter // nil until the attachment is active
	// turnedGROOn says that the interface's GRO is the engine's doing.
	turnedGROOn bool
}

// A funnel is the engine's one tchook.Funnel.
type funnel struct {
	*tchook.Funnel
	programs tchook.Programs
	// overflowed is the last that could be read.
	overflowed uint64
}

// openTC must run in the host's namespace.
func (e *Engine) openTC(p *Port, a *attachment) error {
	if e.funnel == nil {
		programs, err := e.config.TCPrograms()
		if err != nil {
			return err
		}
		made, err := tchook.NewFunnel(programs)
		if err != nil {
			return err
		}
		if made.NoCutter != nil {
			e.log.Warn("merged frames get their labels in userspace, which is slow; run `modprobe macvlan` and start again", "why", made.NoCutter)
		}
		e.mu.Lock()
		e.funnel = &funnel{Funnel: made, programs: programs}
		e.mu.Unlock()
	}
	queue, err := e.funnel.Take()
	if err == nil {
		a.tc = &tcPart{queue: &stackQueue{port: p, from: queue, to: a.claim}}
		a.tc.queue.audit.start(e.host, a.link.Index)
	}
	return err
}

// takeRedirects lets a veth receive what its peer sends by XDP. The peer learns of that only while the link is up.
func (e *Engine) takeRedirects(a *attachment) {
	if l := a.link; a.mode.tc && l.Kind == "veth" && l.Up && !l.HasGRO() && !a.tc.turnedGROOn {
		err := e.host.SetGRO(l.Index, true)
		if a.tc.turnedGROOn = err == nil; err != nil {
			e.log.Warn("frames that the peer sends by XDP will not arrive", "interface", l.Name, "error", err)
		}
	}
}

func (e *Engine) unhookTC(a *attachment) (err error) {
	if a.tc.filter != nil {
		err = e.host.Do(a.tc.filter.Close)
	}
	if a.tc.turnedGROOn {
		if undone := e.host.SetGRO(a.link.Index, false); !errors.Is(undone, hostlink.ErrNotFound) {
			err = errors.Join(err, undone)
		}
	}
	return err
}

// renewFunnel detaches the ports of a funnel that someone has spoilt. They make another as they come back.
func (e *Engine) renewFunnel(changes hostlink.Changes) {
	f := e.funnel
	if f == nil || !changes.All && !changes.Indexes[f.Index] && !changes.Indexes[f.Cutter] || e.host.Holds(f.Works) {
		return
	}
	var users []*Port
	for _, p := range e.ports {
		if p.attached != nil && p.attached.tc != nil {
			p.lastIndex, p.relapses.cause = p.attached.link.Index, "the switch's own interfaces were deleted or set down"
			users = append(users, p)
		}
	}
	e.log.Warn("the switch's own interfaces were deleted or set down, so it makes them anew")
	if err := errors.Join(e.disconnect(users...), e.closeFunnel()); err != nil {
		e.log.Warn("could not release an interface", "error", err)
	}
}

func (e *Engine) closeFunnel() error {
	f := e.funnel
	if f == nil {
		return nil
	}
	e.mu.Lock()
	e.addOverflow(&e.retired)
	e.funnel = nil
	e.mu.Unlock()
	return e.host.Do(f.Close)
}
