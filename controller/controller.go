// Package controller routes an MPLS network of OpenFlow 1.3 switches as "MPLS-based Reduction of Flow Table Entries
// in SDN Switches Supporting Multipath Transmission" (Duliński, Rzym, Chołda) describes: it finds the links,
// measures their load, and gives new flows new paths while running flows keep theirs.
package controller

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"pepswitch/controller/internal/view"
	"pepswitch/openflow"
)

// maxConnections leaves room for switches to reconnect before their old connections have ended.
const maxConnections = maxSwitches + 256

// Controller is a running controller. Its methods may be called concurrently.
type Controller struct {
	core         *core
	listener     net.Listener
	viewListener net.Listener
	viewServer   *http.Server

	stop    chan struct{}
	closing sync.Once
	running sync.WaitGroup
}

// Start checks config, opens its addresses, and controls whatever connects until Close.
func Start(config Config) (*Controller, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	config = config.withDefaults()
	c := &Controller{core: newCore(config), stop: make(chan struct{})}
	var err error
	if c.listener, err = listen(config.Listen); err != nil {
		return nil, fmt.Errorf("listening for switches: %w", err)
	}
	if config.View != ViewOff {
		if c.viewListener, err = listen(config.View); err != nil {
			_ = c.listener.Close()
			return nil, fmt.Errorf("listening for the view: %w", err)
		}
		_, address, _ := splitAddress(config.View)
		c.viewServer = view.NewServer(address, c.State, collector(c.State))
		c.running.Go(func() { _ = c.viewServer.Serve(view.Limit(c.viewListener)) }) // it ends only when closed
	}
	c.running.Go(c.accept)
	c.running.Go(c.keepTime)
	return c, nil
}

func listen(text string) (net.Listener, error) {
	network, address, _ := splitAddress(text)
	if network == "unix" {
		return openflow.Listen("punix:"+address, nil)
	}
	return net.Listen(network, address)
}

// ListenAddr is where switches connect.
func (c *Controller) ListenAddr() net.Addr { return c.listener.Addr() }

// ViewAddr is where the view is served, or nil.
func (c *Controller) ViewAddr() net.Addr {
	if c.viewListener == nil {
		return nil
	}
	return c.viewListener.Addr()
}

// State returns a snapshot that shares nothing with the controller.
func (c *Controller) State() State {
	c.core.Lock()
	defer c.core.Unlock()
	return c.core.state()
}

// Close stops the controller. The switches keep their rules and go on forwarding.
func (c *Controller) Close() (err error) {
	c.closing.Do(func() {
		close(c.stop)
		err = c.listener.Close()
		if c.viewServer != nil {
			err = errors.Join(err, c.viewServer.Close())
		}
		c.core.close()
		c.running.Wait()
	})
	return err
}

func (c *Controller) accept() {
	for {
		stream, err := c.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, most likely
			c.core.warnings.Do(func() { c.core.Logger.Warn("cannot accept a switch", "error", err) })
			time.Sleep(tickEvery)
		} else if c.core.admit(stream) {
			c.running.Go(func() { c.core.serve(stream) })
		}
	}
}

func (c *Controller) keepTime() {
	ticks, polls := time.NewTicker(tickEvery), time.NewTicker(c.core.config.PollInterval)
	defer ticks.Stop()
	defer polls.Stop()
	for {
		step := c.core.tick
		select {
		case <-c.stop:
			return
		case <-ticks.C:
		case <-polls.C:
			step = c.core.poll
		}
		c.core.Lock()
		step(time.Now())
		c.core.Unlock()
	}
}
