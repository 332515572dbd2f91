package controller

import (
	"context"
	"errors"
	"time"

	"pepswitch/controller/internal/frr"
	"pepswitch/controller/internal/session"
)

// retryEvery is the time between attempts to reach a router.
const retryEvery = 2 * time.Second

var errUncounted = errors.New("SNMP: no answer yet")

// frrNode is a listed router. While it is connected it is its node's pnode.Node.
type frrNode struct {
	// Router is nil while it is away.
	*frr.Router
	node   *node
	access frr.Config
	links  []RouterLink
	stop   context.CancelFunc
	// fault says why it is away, or else why its counters are.
	fault error
	// ports are those in the link database, and warned has the interfaces whose fault has been logged.
	ports  map[uint32]bool
	warned map[string]bool
}

// dropRouters lets go of the routers that config leaves out, or reaches in another way.
func (c *core) dropRouters(config Config) {
	kept := map[uint64]frr.Config{}
	for _, r := range config.Routers {
		kept[r.id()] = config.access(r)
	}
	for _, f := range c.frrNodes {
		if kept[f.node.DPID] != f.access {
			f.stop()
			f.detach()
			f.node.frr = nil
		}
	}
}

// connectRouters starts on the routers that are new, and takes the others over again.
func (c *core) connectRouters() {
	c.frrNodes = nil
	for _, r := range c.config.Routers {
		n := c.nodes[r.id()]
		if n.frr == nil {
			ctx, stop := context.WithCancel(context.Background())
			f := &frrNode{node: n, access: c.config.access(r), stop: stop}
			n.frr = f
			c.managing.Go(func() { f.manage(ctx) })
		} else if n.frr.Router != nil {
			c.strategy.Attach(&n.Switch, session.Inventory{})
		}
		n.frr.links = append([]RouterLink(nil), r.Links...)
		c.frrNodes = append(c.frrNodes, n.frr)
	}
}

func (f *frrNode) manage(ctx context.Context) {
	for c := f.node.core; ; {
		err := frr.Serve(ctx, f.access, c, f)
		c.Lock()
		if ctx.Err() == nil {
			f.setFault("cannot manage a router", err)
			f.detach()
		}
		c.Unlock()
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryEvery):
		}
	}
}

// loggingIn says that the first attempt to reach the router has neither worked nor failed yet.
func (f *frrNode) loggingIn() bool { return f.Router == nil && f.fault == nil }

// setFault logs a fault once, however often it repeats.
func (f *frrNode) setFault(what string, err error) {
	if err != nil && (f.fault == nil || f.fault.Error() != err.Error()) {
		f.node.core.Logger.Warn(what, "router", f.node.Name, "error", err)
	}
	f.fault = err
}

func (f *frrNode) detach() {
	if f.Router != nil {
		f.Router = nil
		f.node.core.forget(f.node)
	}
}

// Attached implements frr.Handler.
func (f *frrNode) Attached(router *frr.Router) {
	n, c := f.node, f.node.core
	n.markSeen()
	f.Router, f.fault, f.ports, f.warned, n.Node = router, errUncounted, nil, map[string]bool{}, f
	c.Logger.Info("router connected", "router", n.Name, "labels", len(router.Bindings()))
	c.strategy.Attach(&n.Switch, session.Inventory{})
	c.stale = true
	f.Looked()
}

// Expired implements frr.Handler.
func (f *frrNode) Expired(label uint32) { f.node.core.strategy.Expired(&f.node.Switch, label) }

// Counted implements frr.Handler.
func (f *frrNode) Counted(err error) { f.setFault("cannot read a router's counters", err) }

func (n *node) fault() string {
	if n.frr == nil || n.frr.fault == nil {
		return ""
	}
	return n.frr.fault.Error()
}
