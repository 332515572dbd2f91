package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
)

// Limits on those who reach the metrics, who need not be trusted.
const (
	maxMetricsConnections = 32
	maxMetricsHeaderBytes = 16 << 10
	metricsTimeout        = 10 * time.Second
)

func (d *daemon) serveMetrics(handler http.Handler) (net.Addr, error) {
	listener, err := net.Listen("tcp", d.Metrics)
	if err != nil {
		return nil, fmt.Errorf("--metrics: %w", err)
	}
	server := &http.Server{Handler: handler, ReadTimeout: metricsTimeout, WriteTimeout: metricsTimeout, MaxHeaderBytes: maxMetricsHeaderBytes}
	go serve(server, netutil.LimitListener(listener, maxMetricsConnections))
	d.closers = append(d.closers, server)
	return listener.Addr(), nil
}

func (d *daemon) serveControl(socket *net.UnixListener, handler http.Handler) {
	server := &http.Server{Handler: handler}
	go serve(server, keptSocket{socket})
	d.closers = append(d.closers, server)
}

// A keptSocket stops accepting when its server closes it, but goes on holding the switch's name.
type keptSocket struct{ *net.UnixListener }

func (s keptSocket) Close() error { return s.SetDeadline(time.Now()) }

func serve(server *http.Server, listener net.Listener) {
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
		slog.Error("stopped serving", "address", listener.Addr(), "error", err)
	}
}
