package engine

import (
	"errors"
	"time"

	"pepswitch/dataplane/afxdp"
	"pepswitch/internal/hostlink"
)

// Polling finds what the kernel does not announce. It slows down with the
// number of ports, so that its cost stays the same.
const (
	minPollInterval     = 2 * time.Second
	pollIntervalPerPort = 250 * time.Millisecond
)

// A monitor keeps the ports in step with their interfaces.
type monitor struct {
	watcher      *hostlink.Watcher
	quit, exited chan struct{}
}

func (e *Engine) openHost() error {
	if e.host != nil {
		return nil
	}
	if err := checkCapabilities(); err != nil {
		return err
	}
	host, err := hostlink.Open()
	if err != nil {
		return explain(err)
	}
	e.gates.byIndex = map[int]*gate{}
	watcher, err := host.Watch(e.gates.stopTransmit)
	if err != nil {
		host.Close()
		return err
	}
	e.host, e.hasMultiBuffer = host, afxdp.HasMultiBuffer()
	e.monitor = &monitor{watcher: watcher, quit: make(chan struct{}), exited: make(chan struct{})}
	go e.runMonitor(e.monitor)
	return nil
}

func (e *Engine) runMonitor(m *monitor) {
	defer close(m.exited)
	poll := time.NewTimer(minPollInterval)
	defer poll.Stop()
	checkUp := time.NewTicker(checkUpInterval)
	defer checkUp.Stop()
	retry := takenRetry
	for {
		var changes hostlink.Changes
		select {
		case <-m.quit:
			return
		case <-m.watcher.Changed():
			changes, retry = m.watcher.Take(), takenRetry
		case <-poll.C:
			changes.All = true
		case <-checkUp.C:
			e.checkUp()
			continue
		}
		if unsettled := e.followLinks(changes); unsettled && retry < minPollInterval {
			poll.Reset(retry)
			retry *= 2
		} else if changes.All {
			e.mu.Lock()
			poll.Reset(max(minPollInterval, time.Duration(len(e.ports))*pollIntervalPerPort))
			e.mu.Unlock()
		}
	}
}

func (m *monitor) stop() {
	close(m.quit)
	<-m.exited
	m.watcher.Close()
}

// followLinks looks at the interfaces that changed and for those that are
// missing. It reports whether something failed that may work in a moment.
func (e *Engine) followLinks(changes hostlink.Changes) (unsettled bool) {
	e.changing.Lock()
	defer e.changing.Unlock()
	e.payRefunds()
	e.renewFunnel(changes)
	// Quick changes first: they must not wait for sockets to close and open.
	var outgrown []*Port
	for _, p := range e.ports {
		if p.local != nil {
			e.update(p, e.describeLocal(p.local))
		}
		if p.attached == nil || !changes.All && !changes.Indexes[p.attached.link.Index] {
			continue
		}
		l, err := e.host.ByIndex(p.attached.link.Index)
		switch {
		case err == nil && e.outgrown(p.attached, l) == "":
			e.refresh(p, l)
		case err == nil:
			p.lastIndex, p.relapses.cause = l.Index, e.outgrown(p.attached, l)
			e.log.Info("port lets go of its interface, to attach it again", "port", p.number, "interface", l.Name, "why", p.relapses.cause)
			outgrown = append(outgrown, p)
		case errors.Is(err, hostlink.ErrNotFound):
			e.update(p, func(s *portState) { s.LinkUp = false })
			outgrown = append(outgrown, p)
		default:
			unsettled = true // caught in the middle of a change
		}
	}
	if len(outgrown) > 0 {
		if err := e.disconnect(outgrown...); err != nil {
			e.log.Warn("could not release an interface", "error", err)
		}
	}
	for _, p := range e.ports {
		if p.wanted != "" && p.attached == nil {
			err := e.reattach(p)
			unsettled = unsettled || err != nil && !errors.Is(err, hostlink.ErrNotFound)
		}
	}
	return unsettled
}

func (e *Engine) refresh(p *Port, l hostlink.Link) {
	a := p.attached
	if l != a.link {
		e.mu.Lock()
		a.link = l
		// Before redirects resume and hide them, count those lost as they stopped.
		p.kernelCounts()
		e.mu.Unlock()
		e.update(p, e.describe(a))
		e.warnOfHazards(p, a)
		e.takeRedirects(a)
	}
	p.tellFastPath() // a notification may have shut the gate for a moment
}

func (e *Engine) reattach(p *Port) error {
	l, err := e.findAgain(p)
	if err == nil {
		err = e.checkLink(p, l)
	}
	if err != nil {
		e.update(p, describeDetached(err.Error()))
		return err
	}
	if !p.relapses.mayTry(l.Index, time.Now()) {
		e.update(p, describeDetached(p.relapses.cause))
		return errResting
	}
	if err := e.attachAgain(p, l); err != nil {
		p.relapses.cause = err.Error()
		e.update(p, describeDetached(err.Error()))
		return err
	}
	e.monitor.watcher.Mark(l.Index)
	return nil
}

func (e *Engine) attachAgain(p *Port, l hostlink.Link) error {
	a, err := e.attach(p, l)
	if err != nil {
		return err
	}
	e.connect(p, a)
	e.publish()
	if err := e.activate(a); err != nil {
		return errors.Join(err, e.disconnect(p))
	}
	e.update(p, e.describe(a))
	p.tellFastPath()
	return nil
}

// findAgain looks for a detached port's interface: the one that it had, or one
// with its last name or the name that it was added by.
func (e *Engine) findAgain(p *Port) (hostlink.Link, error) {
	if p.lastIndex != 0 {
		if l, err := e.host.ByIndex(p.lastIndex); !errors.Is(err, hostlink.ErrNotFound) {
			return l, err
		}
		p.lastIndex = 0
	}
	for _, name := range []string{p.loadState().Name, p.wanted} {
		l, err := e.host.ByName(name)
		if !errors.Is(err, hostlink.ErrNotFound) && e.portOn(l.Index) == nil {
			return l, err
		}
	}
	return hostlink.Link{}, hostlink.ErrNotFound
}
