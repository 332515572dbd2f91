package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

// Ports describes every port, by rising number.
func (e *Engine) Ports() []PortInfo {
	e.mu.Lock()
	defer e.mu.Unlock()
	infos := make([]PortInfo, len(e.ports))
	for i, p := range e.ports {
		infos[i] = p.info()
	}
	return infos
}

// Configure sets a port's configuration.
func (e *Engine) Configure(number uint32, config PortConfig) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	p, err := e.find(number)
	if err != nil {
		return err
	}
	e.update(p, func(s *portState) { s.Config = config })
	return nil
}

// Remove deletes a port and leaves its interface as it was found.
func (e *Engine) Remove(number uint32) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	p, err := e.find(number)
	if err != nil {
		return err
	}
	err = e.removePorts([]*Port{p})
	e.report(p, PortDeleted)
	return err
}

func (e *Engine) search(number uint32) (at int, found bool) {
	return slices.BinarySearchFunc(e.ports, number, func(p *Port, n uint32) int { return cmp.Compare(p.number, n) })
}

func (e *Engine) find(number uint32) (*Port, error) {
	at, found := e.search(number)
	if !found {
		return nil, fmt.Errorf("there is no port %d", number)
	}
	return e.ports[at], nil
}

// newPort returns a port that is not listed yet, if one may be added.
func (e *Engine) newPort(number uint32, name string) (*Port, error) {
	switch {
	case e.closed.Load():
		return nil, ErrClosed
	case number < 1 || number > MaxPortNumber && number != LocalPort:
		return nil, fmt.Errorf("port number %d is not between 1 and %d", number, MaxPortNumber)
	case len(e.ports) == MaxPorts:
		return nil, fmt.Errorf("a switch has at most %d ports", MaxPorts)
	}
	for _, p := range e.ports {
		if other := p.loadState().Name; p.number == number || other == name {
			return nil, fmt.Errorf("%q is already port %d", other, p.number)
		}
	}
	p := &Port{number: number, added: time.Now(), lanes: make([]lane, len(e.workers))}
	for i := range p.lanes {
		p.lanes[i].port, p.lanes[i].frames = p, make([]Frame, 0, maxStaged)
	}
	p.state.Store(&portState{PortInfo: PortInfo{Number: number, Name: name}})
	return p, nil
}

func (e *Engine) insert(p *Port) {
	at, _ := e.search(p.number)
	e.mu.Lock()
	e.ports = slices.Insert(e.ports, at, p)
	e.mu.Unlock()
	e.publish()
}

func (e *Engine) removePorts(ports []*Port) error {
	err := e.disconnect(ports...)
	e.mu.Lock()
	e.ports = slices.DeleteFunc(e.ports, func(p *Port) bool { return slices.Contains(ports, p) })
	for _, p := range ports {
		p.kernelCounts().addDrops(&e.retired)
	}
	e.mu.Unlock()
	e.publish()
	for _, p := range ports {
		if p.local != nil {
			err = errors.Join(err, p.local.close())
		}
	}
	return err
}

// update changes a port's state and reports it, if that makes a difference.
func (e *Engine) update(p *Port, change func(*portState)) {
	old := p.loadState()
	if !p.setState(change) {
		return
	}
	p.tellFastPath()
	if p.wanted != "" {
		e.logChange(old, p.loadState())
	}
	e.report(p, PortModified)
}

func (p *Port) setState(change func(*portState)) (changed bool) {
	old := p.loadState()
	next := *old
	change(&next)
	if next == *old {
		return false
	}
	p.state.Store(&next)
	return true
}

func (e *Engine) report(p *Port, change PortChange) {
	if e.config.PortChanged == nil {
		return
	}
	e.mu.Lock()
	info := p.info()
	e.mu.Unlock()
	e.config.PortChanged(info, change)
}
