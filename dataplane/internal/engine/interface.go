package engine

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"pepswitch/internal/hostlink"
)

const (
	// takenPatience is how long AddInterface waits for the kernel to clear up
	// after a switch that has just ended, trying every takenRetry.
	takenPatience = 2 * time.Second
	takenRetry    = 20 * time.Millisecond
)

var errManual = errors.New("a manual switch has memory ports only")

// Interface names a network interface, and may give it a hook of its own.
type Interface struct {
	Name string
	Hook Hook
}

// AddInterface makes a network interface a port. All interfaces are looked for
// in the network namespace of the thread that adds the first.
//
// The port follows its interface through a rename. If the interface is deleted
// the port stays, with its link down, until one of that name appears.
func (e *Engine) AddInterface(number uint32, name string) error {
	return e.AddInterfaces(map[uint32]Interface{number: {Name: name}})
}

// AddInterfaces adds all of some interfaces, by their port numbers, or none. It
// takes no frame from any of them until all can send.
func (e *Engine) AddInterfaces(interfaces map[uint32]Interface) error {
	deadline := time.Now().Add(takenPatience)
	for {
		if err := e.addInterfaces(interfaces); !isTaken(err) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(takenRetry)
	}
}

func (e *Engine) addInterfaces(interfaces map[uint32]Interface) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	var added []*Port
	steps := []func(number uint32) error{
		// What is most likely wrong comes first, while no interface has been touched.
		func(number uint32) error { _, _, err := e.planPort(number, interfaces[number]); return err },
		func(number uint32) error {
			p, err := e.attachPort(number, interfaces[number])
			if err == nil {
				added = append(added, p)
			}
			return err
		},
		func(number uint32) error { at, _ := e.search(number); e.lookAgain(e.ports[at]); return nil },
		func(number uint32) error { at, _ := e.search(number); return e.activate(e.ports[at].attached) },
	}
	for _, step := range steps {
		for _, number := range slices.Sorted(maps.Keys(interfaces)) {
			if err := step(number); err != nil {
				err = fmt.Errorf("interface %q: %w", interfaces[number].Name, err)
				if len(added) > 0 {
					err = errors.Join(err, e.removePorts(added))
				}
				return err
			}
		}
	}
	for _, p := range added {
		e.logPath(p.loadState())
		e.report(p, PortAdded)
		e.monitor.watcher.Mark(p.attached.link.Index) // attaching may itself have changed the link
	}
	return nil
}

// lookAgain sees what attaching later ports has changed for a new one: a veth takes redirects once its peer has a
// program. Whatever needs more than that is left to the monitor.
func (e *Engine) lookAgain(p *Port) {
	a := p.attached
	l, err := e.host.ByIndex(a.link.Index)
	if err != nil || l.RxQueues != a.link.RxQueues || l.TxQueues != a.link.TxQueues || l.MTU != a.link.MTU {
		return
	}
	e.mu.Lock()
	a.link = l
	e.mu.Unlock()
	p.setState(e.describe(a))
	p.tellFastPath()
}

// planPort returns a port that is not listed yet and its interface, if nothing speaks against them.
func (e *Engine) planPort(number uint32, wanted Interface) (p *Port, l hostlink.Link, err error) {
	if e.config.Manual {
		return nil, l, errManual
	}
	if number == LocalPort {
		return nil, l, errors.New("LOCAL has an interface that the switch creates")
	}
	if p, err = e.newPort(number, wanted.Name); err != nil {
		return nil, l, err
	}
	p.wanted, p.hook = wanted.Name, wanted.Hook
	if err := e.openHost(); err != nil {
		return nil, l, err
	}
	if l, err = e.host.ByName(wanted.Name); err != nil {
		return nil, l, explain(err)
	}
	if other := e.portOn(l.Index); other != nil {
		return nil, l, fmt.Errorf("%q is already port %d", l.Name, other.number)
	}
	return p, l, e.checkLink(p, l)
}

func (e *Engine) attachPort(number uint32, wanted Interface) (*Port, error) {
	p, l, err := e.planPort(number, wanted)
	if err != nil {
		return nil, err
	}
	a, err := e.attach(p, l)
	if err != nil {
		return nil, err
	}
	e.connect(p, a)
	p.setState(e.describe(a))
	e.insert(p)
	p.tellFastPath()
	return p, nil
}

func (e *Engine) portOn(index int) *Port {
	for _, p := range e.ports {
		if p.attached != nil && p.attached.link.Index == index {
			return p
		}
	}
	return nil
}

// connect gives a port an attachment, for the next publish.
func (e *Engine) connect(p *Port, a *attachment) {
	queues := make([]queue, len(a.queues))
	for i, q := range a.queues {
		queues[i] = q
		if a.before.LLDPByStack {
			queues[i] = &lldpDetour{q, a.claim}
		}
	}
	if a.tc != nil {
		queues = append(queues, a.tc.queue)
	}
	p.queues, p.txQueues = e.deal(queues), max(1, min(len(a.queues), a.link.TxQueues-a.programQueues))
	e.mu.Lock()
	p.attached = a
	e.mu.Unlock()
	e.gates.put(a.link.Index, a.fast)
	e.warnOfMode(p, a)
	e.warnOfHazards(p, a)
}

// disconnect takes their interfaces from ports. Their counters carry on.
func (e *Engine) disconnect(ports ...*Port) (err error) {
	for _, p := range ports {
		if a := p.attached; a != nil {
			e.gates.put(a.link.Index, nil)
			err = errors.Join(err, e.unhook(a))
		}
		p.queues = nil
	}
	e.publish()
	for _, p := range ports {
		if a := p.attached; a != nil {
			e.mu.Lock()
			p.pastCounts, p.attached = p.kernelCounts(), nil
			e.mu.Unlock()
			err = errors.Join(err, e.dismantle(a))
		}
	}
	return err
}

// describe returns the change that makes a port's state agree with a.
func (e *Engine) describe(a *attachment) func(*portState) {
	l := a.link
	return func(s *portState) {
		s.Name, s.MAC, s.MTU, s.Queues, s.LinkUp = l.Name, l.MAC, l.MTU, len(a.queues), l.Up
		s.SpeedMbps, s.ZeroCopy = e.host.SpeedMbps(l), a.mode.zeroCopy
		s.Hook, s.HookReason, s.XDPMode, s.unfinishedChecksums = HookXDP, a.whyHook, "native", l.UnfinishedChecksums()
		if a.mode.tc {
			s.Hook, s.XDPMode, s.Queues, s.unfinishedChecksums = HookTC, "off", 1, false
		} else if !a.mode.native {
			s.XDPMode = "generic"
		}
		s.Advice = e.slowAdvice(a)
		s.Fast = s.Advice == ""
	}
}

func describeDetached(why string) func(*portState) {
	return func(s *portState) {
		s.LinkUp, s.Queues, s.XDPMode, s.ZeroCopy, s.Fast, s.Advice = false, 0, "detached", false, false, why
		s.Hook, s.HookReason = "", ""
	}
}

// outgrown says why the attachment cannot go on serving the link as it now is, or "" if it can.
func (e *Engine) outgrown(a *attachment, l hostlink.Link) string {
	switch {
	case a.tc != nil && a.tc.filter != nil && !e.host.Holds(a.tc.filter.Attached):
		return "its tc program is gone"
	case l.MTU > MaxMTU || !a.mode.tc && !a.mode.multiBuffer && l.MTU > singleBufferMTU:
		return fmt.Sprintf("its MTU rose to %d", l.MTU)
	case a.mode.tc:
	case l.Program != a.programID: // or it is a new interface that has the old index
		return "its XDP program is gone"
	case l.RxQueues != a.link.RxQueues || l.TxQueues != a.link.TxQueues:
		return fmt.Sprintf("its queues changed from %d to %d for receiving, and from %d to %d for sending",
			a.link.RxQueues, l.RxQueues, a.link.TxQueues, l.TxQueues)
	case a.before.Native.Stands() && !e.judge(l).Native.Stands():
		return "it can have native XDP now"
	}
	return ""
}
