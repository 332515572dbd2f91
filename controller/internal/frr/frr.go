// Package frr makes a P node of a router that runs FRR: static LSPs through vtysh over SSH, and counters by SNMP.
//
// The caller says which bindings it wants, and a goroutine of the router's own keeps the router that way. As in
// package session, one lock guards everything, and nothing waits while holding it.
package frr

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"pepswitch/controller/internal/pnode"
)

const (
	// lookEvery is the time between two readings of the router's interfaces and labels.
	lookEvery = time.Second
	// linger covers the packets that are still on their way to an expiring label.
	linger = time.Second
	// patience is what the router gets for one command, and for making a change take effect.
	patience = 15 * time.Second
)

// Config says how to reach a router. It is comparable.
type Config struct {
	// Namespace is the path of the network namespace to connect from, if any.
	Namespace string
	SSH       netip.AddrPort
	// PrivateKey is a path, and HostKey the router's public key as text.
	User, PrivateKey, HostKey string
	SNMP                      SNMP
	PollInterval              time.Duration
	// Labels outside FirstLabel to LastLabel are never touched.
	FirstLabel, LastLabel uint32
}

// Handler hears of a router. The lock is held for each call.
type Handler interface {
	// Attached comes first.
	Attached(*Router)
	// Looked says that Interfaces is fresh.
	Looked()
	// Expired says that an expiring label has left the router.
	Expired(label uint32)
	// Counted gets the outcome of each reading of the counters.
	Counted(error)
}

// Router is a connection to a router. It is a pnode.Node but for Probe.
type Router struct {
	// Interfaces are in the order of their indexes.
	Interfaces []Interface

	config  Config
	lock    sync.Locker
	handler Handler
	wake    chan struct{}

	want map[uint32]binding
	// unconfirmed has a callback for each Change, oldest first.
	unconfirmed []func()
	counters    reading
}

type binding struct {
	port uint32
	// until is zero unless the binding is expiring.
	until time.Time
}

// Serve manages a router until that fails or ctx ends. If ctx is ended under the lock, no callback follows.
func Serve(ctx context.Context, config Config, lock sync.Locker, handler Handler) error {
	var counting sync.WaitGroup
	defer counting.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	shell, err := login(ctx, config)
	if err != nil {
		return err
	}
	r := &Router{config: config, lock: lock, handler: handler, wake: make(chan struct{}, 1), want: map[uint32]binding{}}
	seen, err := shell.look(config)
	if err != nil {
		return err
	}
	r.locked(ctx, func() {
		r.Interfaces = seen.interfaces
		for label, hops := range seen.lsps {
			if out, ok := seen.exit(label, hops); ok {
				r.want[label] = binding{port: out.Index}
			}
		}
		handler.Attached(r)
	})
	counting.Go(func() { r.count(ctx) })
	for {
		if err := r.reconcile(ctx, shell); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.wake:
		case <-time.After(lookEvery):
		}
	}
}

func (r *Router) locked(ctx context.Context, do func()) {
	r.lock.Lock()
	defer r.lock.Unlock()
	if ctx.Err() == nil {
		do()
	}
}

// reconcile brings the router in line with what is wanted now, whoever has changed either.
func (r *Router) reconcile(ctx context.Context, shell *vtysh) error {
	ports, changes := map[uint32]uint32{}, 0
	var expired []uint32
	r.locked(ctx, func() {
		changes = len(r.unconfirmed)
		for label, b := range r.want {
			if b.until.IsZero() || time.Now().Before(b.until) {
				ports[label] = b.port
			} else {
				delete(r.want, label)
				expired = append(expired, label)
			}
		}
	})
	for began := time.Now(); ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		seen, err := shell.look(r.config)
		if err != nil {
			return err
		}
		r.locked(ctx, func() {
			r.Interfaces = seen.interfaces
			r.handler.Looked()
		})
		commands, unsettled := seen.plan(ports)
		if len(unsettled) == 0 {
			break
		}
		if time.Since(began) > patience {
			return fmt.Errorf("label %d is not as configured after %v: is it below the kernel's net.mpls.platform_labels?", unsettled[0], patience)
		}
		if err := shell.configure(commands); err != nil {
			return err
		}
	}
	r.locked(ctx, func() {
		confirmed := r.unconfirmed[:changes]
		r.unconfirmed = r.unconfirmed[changes:]
		for _, callback := range confirmed {
			callback()
		}
		for _, label := range expired {
			if _, again := r.want[label]; !again {
				r.handler.Expired(label)
			}
		}
	})
	return nil
}

// Bindings implements pnode.Node.
func (r *Router) Bindings() (bindings []pnode.Binding) {
	for _, label := range slices.Sorted(maps.Keys(r.want)) {
		bindings = append(bindings, pnode.Binding{Label: label, Port: r.want[label].port, Expiring: !r.want[label].until.IsZero()})
	}
	return bindings
}

// Change implements pnode.Node.
func (r *Router) Change(changes []pnode.Change, confirmed func()) {
	for _, change := range changes {
		switch {
		case change.Remove:
			delete(r.want, change.Label)
		case change.Expiring:
			r.want[change.Label] = binding{change.Port, time.Now().Add(linger)}
		default:
			r.want[change.Label] = binding{port: change.Port}
		}
	}
	r.unconfirmed = append(r.unconfirmed, confirmed)
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Settled implements pnode.Node.
func (r *Router) Settled() bool { return len(r.unconfirmed) == 0 }
