package ofagent

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"pepswitch/openflow"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 8 * time.Second
	acceptPause  = 100 * time.Millisecond
)

// Listen accepts connections on a ptcp:, pssl: or punix: target until Close.
func (a *Agent) Listen(target string) error {
	listener, err := openflow.Listen(target, a.config.TLS)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ctx.Err() != nil {
		return errors.Join(errClosed, listener.Close())
	}
	a.listeners = append(a.listeners, listener)
	a.running.Go(func() { a.accept(listener, target) })
	return nil
}

// Addresses returns where the agent listens, in the order of the calls to Listen.
// That is how to learn the port that ptcp:0 chose.
func (a *Agent) Addresses() []net.Addr {
	a.mu.Lock()
	defer a.mu.Unlock()
	addresses := make([]net.Addr, len(a.listeners))
	for i, listener := range a.listeners {
		addresses[i] = listener.Addr()
	}
	return addresses
}

// accept gives each listener its own share of connections, so that
// peers on the network cannot lock the operator out of the local socket.
func (a *Agent) accept(listener net.Listener, target string) {
	places := make(chan struct{}, maxConnections)
	for {
		stream, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // such as running out of descriptors
			a.log.Log(a.ctx, a.warningLevel(), "cannot accept an OpenFlow connection", "target", target, "error", err)
			a.sleep(acceptPause)
			continue
		}
		select {
		case places <- struct{}{}:
			a.running.Go(func() {
				defer func() { <-places }()
				if end := a.serve(stream, target, greeting{}); end.version == 0 && !isHangUp(end.err) {
					a.log.Log(a.ctx, a.warningLevel(), "OpenFlow handshake failed", "target", target, "peer", peerName(stream), "error", end.err)
				}
			})
		default:
			a.log.Log(a.ctx, a.warningLevel(), "refused an OpenFlow connection: too many", "target", target, "limit", maxConnections)
			abort(stream)
		}
	}
}

// A dialer keeps one controller connected.
type dialer struct {
	target    string
	lastError string // guarded by Agent.mu
}

// Connect keeps a connection to a tcp:, ssl: or unix: target until Close. It returns at once.
func (a *Agent) Connect(target string) error {
	if err := openflow.CheckDial(target, a.config.TLS); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ctx.Err() != nil {
		return errClosed
	}
	if slices.ContainsFunc(a.dialers, func(d *dialer) bool { return d.target == target }) {
		return fmt.Errorf("controller %q is given twice", target)
	}
	d := &dialer{target: target}
	a.dialers = append(a.dialers, d)
	a.followControllers()
	a.running.Go(func() { a.redial(d) })
	return nil
}

func (a *Agent) redial(d *dialer) {
	var wait backoff
	var hello greeting
	warned := false
	for a.ctx.Err() == nil {
		ctx, cancel := context.WithTimeout(a.ctx, a.handshakeTimeout())
		stream, err := openflow.Dial(ctx, d.target, a.config.TLS)
		cancel()
		established, began := false, time.Now()
		if err == nil {
			end := a.serve(stream, d.target, hello)
			established, hello, err = end.version != 0, hello.after(end), end.explain()
		}
		// A controller that accepts and then hangs up at once must not be hammered either.
		if established && time.Since(began) > wait.last {
			wait = backoff{}
		}
		a.mu.Lock()
		d.lastError = err.Error()
		a.mu.Unlock()
		if !established && !warned && a.ctx.Err() == nil {
			a.log.Warn("cannot reach the controller; trying again", "target", d.target, "error", err)
		}
		warned = !established
		a.sleep(wait.next())
	}
}

// backoff doubles the wait between attempts.
type backoff struct{ last time.Duration }

// next takes up to a quarter off, so that switches which lost one controller do not return in step.
func (b *backoff) next() time.Duration {
	b.last = min(max(2*b.last, firstBackoff), maxBackoff)
	return b.last - rand.N(b.last/4)
}

func (a *Agent) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-a.ctx.Done():
	}
}

// handshakeTimeout is generous, because a controller that is starting accepts long before it speaks.
func (a *Agent) handshakeTimeout() time.Duration { return stalledAfter * a.config.ProbeInterval }
