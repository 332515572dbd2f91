package engine

import (
	"errors"
	"fmt"
	"time"

	"pepswitch/dataplane/internal/hostlink"
)

const (
	// takenPatience is how long AddInterface waits for the kernel to clear up
	// after a switch that has just ended, trying every takenRetry.
	takenPatience = 2 * time.Second
	takenRetry    = 20 * time.Millisecond
)

// AddInterface makes a network interface a port. All interfaces are looked for
// in the network namespace of the thread that adds the first.
//
// The port follows its interface through a rename. If the interface is deleted
// the port stays, with its link down, until one of that name appears.
func (e *Engine) AddInterface(number uint32, name string) error {
	deadline := time.Now().Add(takenPatience)
	for {
		err := e.addInterface(number, name)
		if err == nil {
			return nil
		}
		if !isTaken(err) || time.Now().After(deadline) {
			return fmt.Errorf("interface %q: %w", name, err)
		}
		time.Sleep(takenRetry)
	}
}

func (e *Engine) addInterface(number uint32, name string) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	if e.config.Manual {
		return errors.New("a manual switch has memory ports only")
	}
	p, err := e.newPort(number, name)
	if err != nil {
		return err
	}
	if err := e.openHost(); err != nil {
		return err
	}
	l, err := e.host.ByName(name)
	if err != nil {
		return explain(err)
	}
	if other := e.portOn(l.Index); other != nil {
		return fmt.Errorf("%q is already port %d", l.Name, other.number)
	}
	a, err := e.attach(p, l)
	if err != nil {
		return err
	}
	p.wanted = name
	e.connect(p, a)
	p.setState(e.describe(a))
	e.insert(p)
	e.logPath(p.loadState())
	p.tellFastPath()
	e.report(p, PortAdded)
	e.monitor.watcher.Mark(l.Index) // attaching may itself have changed the link
	return nil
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
	}
	p.queues, p.txQueues = e.deal(queues), min(len(queues), a.link.TxQueues)
	e.mu.Lock()
	p.attached = a
	e.mu.Unlock()
	e.gates.put(a.link.Index, a.fast)
	e.warnOfOffloads(p, a)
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
		s.XDPMode, s.unfinishedChecksums = "native", a.virtual
		if !a.native() {
			s.XDPMode = "generic"
		}
		s.Advice = e.slowAdvice(a)
		s.Fast = s.Advice == ""
	}
}

func describeDetached(why error) func(*portState) {
	return func(s *portState) {
		s.LinkUp, s.Queues, s.XDPMode, s.ZeroCopy, s.Fast, s.Advice = false, 0, "detached", false, false, why.Error()
	}
}

// fits reports whether the attachment can go on serving the link as it now is.
func (a *attachment) fits(l hostlink.Link) bool {
	// Without our program it is a new interface that has the old index.
	return l.Program == a.programID &&
		l.RxQueues == a.link.RxQueues && l.TxQueues == a.link.TxQueues &&
		l.MTU <= MaxMTU && (a.mode.multiBuffer || l.MTU <= singleBufferMTU)
}
