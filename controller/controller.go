// Package controller routes an MPLS network of OpenFlow 1.3 switches as "MPLS-based Reduction of Flow Table Entries
// in SDN Switches Supporting Multipath Transmission" (Duliński, Rzym, Chołda) describes: it finds the links,
// measures their load, and gives new flows new paths while running flows keep theirs.
package controller

import (
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// maxConnections leaves room for switches to reconnect before their old connections have ended.
const maxConnections = maxSwitches + 256

// Controller is a running controller. Its methods may be called concurrently.
type Controller struct {
	core *core

	// mutex guards doors, and lets one Reload or Close run at a time.
	mutex sync.Mutex
	doors doors
	// tls is nil unless switches have to use it.
	tls   atomic.Pointer[tls.Config]
	polls *time.Ticker

	stop    chan struct{}
	running sync.WaitGroup
}

// Start checks config, opens its addresses, and controls whatever connects until Close.
func Start(config Config) (*Controller, error) {
	config = config.withDefaults()
	routes, err := config.checkedRoutes()
	if err != nil {
		return nil, err
	}
	c := &Controller{core: newCore(config, routes), stop: make(chan struct{})}
	if err := c.open(config); err != nil {
		return nil, err
	}
	c.core.Lock()
	c.core.connectRouters()
	c.core.Unlock()
	c.polls = time.NewTicker(config.PollInterval)
	c.running.Go(c.keepTime)
	return c, nil
}

// Reload makes config the configuration, but for its Logger. Connections stay, and so do the rules and flows that
// the change does not concern. If it returns an error, nothing has changed.
func (c *Controller) Reload(config Config) error {
	config = config.withDefaults()
	routes, err := config.checkedRoutes()
	if err != nil {
		return err
	}
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.stopped() {
		return net.ErrClosed
	}
	if err := c.open(config); err != nil {
		return err
	}
	c.polls.Reset(config.PollInterval)
	c.core.Lock()
	defer c.core.Unlock()
	c.core.reload(config, routes)
	return nil
}

func (c *Controller) stopped() bool {
	select {
	case <-c.stop:
		return true
	default:
		return false
	}
}

// State returns a snapshot that shares nothing with the controller.
func (c *Controller) State() State {
	c.core.Lock()
	defer c.core.Unlock()
	return c.core.state()
}

// Close stops the controller. The switches keep their rules and go on forwarding.
func (c *Controller) Close() error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.stopped() {
		return nil
	}
	close(c.stop)
	err := c.doors.closeAllBut(doors{})
	c.core.close()
	c.running.Wait()
	c.core.managing.Wait()
	return err
}

func (c *Controller) keepTime() {
	ticks := time.NewTicker(tickEvery)
	defer ticks.Stop()
	defer c.polls.Stop()
	for {
		step := c.core.tick
		select {
		case <-c.stop:
			return
		case <-ticks.C:
		case <-c.polls.C:
			step = c.core.poll
		}
		c.core.Lock()
		step(time.Now())
		c.core.Unlock()
	}
}
