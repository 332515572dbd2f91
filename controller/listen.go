package controller

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"pepswitch/controller/internal/view"
	"pepswitch/openflow"
)

// doors are the controller's listeners, each with the address that it was asked for.
type doors struct {
	switches, view     net.Listener
	switchesAt, viewAt string
	viewServer         *http.Server
}

func (d doors) closeAllBut(kept doors) (err error) {
	if d.switches != nil && d.switches != kept.switches {
		err = d.switches.Close()
	}
	if d.view != nil && d.view != kept.view {
		err = errors.Join(err, d.viewServer.Close())
		_ = d.view.Close() // in case the server has yet to take it
	}
	return err
}

// open listens where config says, and keeps a listener whose address is the same. It changes nothing if it fails.
func (c *Controller) open(config Config) (err error) {
	var secure *tls.Config
	address, usesTLS := cutTLS(config.Listen)
	if usesTLS {
		if secure, err = openflow.LoadTLS(config.PrivateKey, config.Certificate, config.CACert); err != nil {
			return err
		}
	}
	old, next := c.doors, c.doors
	if _, next.switchesAt, _ = splitAddress(address); next.switchesAt != old.switchesAt {
		if next.switches, err = listen(address); err != nil {
			return fmt.Errorf("listening for switches: %w", err)
		}
	}
	if _, next.viewAt, _ = splitAddress(config.View); config.View == ViewOff {
		next.view = nil
	} else if next.viewAt != old.viewAt {
		if next.view, err = listen(config.View); err != nil {
			_ = doors{switches: next.switches}.closeAllBut(old)
			return fmt.Errorf("listening for the view: %w", err)
		}
		next.viewServer = view.NewServer(next.viewAt, c.State, collector(c.State))
		c.running.Go(func() { _ = next.viewServer.Serve(view.Limit(next.view)) }) // it ends only when closed
	}
	c.doors = next
	c.tls.Store(secure)
	if next.switches != old.switches {
		c.running.Go(func() { c.accept(next.switches) })
	}
	_ = old.closeAllBut(next)
	return nil
}

func listen(text string) (net.Listener, error) {
	network, address, _ := splitAddress(text)
	if network == "unix" {
		return openflow.Listen("punix:"+address, nil)
	}
	return net.Listen(network, address)
}

func (c *Controller) accept(listener net.Listener) {
	for {
		stream, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // out of descriptors, most likely
			c.core.warnings.Do(func() { c.core.Logger.Warn("cannot accept a switch", "error", err) })
			time.Sleep(tickEvery)
		} else if c.core.admit(stream) {
			c.running.Go(func() { c.core.serve(stream, c.tls.Load()) })
		}
	}
}

// ListenAddr is where switches connect.
func (c *Controller) ListenAddr() net.Addr {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	return c.doors.switches.Addr()
}

// ViewAddr is where the view is served, or nil.
func (c *Controller) ViewAddr() net.Addr {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.doors.view == nil {
		return nil
	}
	return c.doors.view.Addr()
}
