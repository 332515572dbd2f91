package engine

import "pepswitch/internal/hostlink"

// Queues returns the classes of a port's qdisc, if what the port sends passes through that.
func (e *Engine) Queues(number uint32) ([]hostlink.Queue, error) {
	e.changing.Lock()
	defer e.changing.Unlock()
	p, err := e.find(number)
	if err != nil || p.attached == nil || !p.attached.mode.tc {
		return nil, nil //nolint:nilerr // a port that has just gone has no queues
	}
	return e.host.Queues(p.attached.link.Index)
}
