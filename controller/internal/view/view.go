// Package view serves the controller's live page, its state as JSON, and its metrics. Nothing here changes anything.
package view

import (
	"embed"
	"encoding/json"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

// maxViewers is the most connections that are served at once. Others wait.
const maxViewers = 64

//go:embed page
var embedded embed.FS

// Limit bounds the connections that a listener accepts.
func Limit(listener net.Listener) net.Listener { return netutil.LimitListener(listener, maxViewers) }

// NewServer returns the server for a view that was asked to listen on address.
func NewServer[State any](address string, state func() State, metrics prometheus.Collector) *http.Server {
	page, _ := fs.Sub(embedded, "page") // the name is valid
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics)

	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(page))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /state.json", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(state()) // it fails only if the viewer has gone
	})
	ownName, _, _ := net.SplitHostPort(address)
	return &http.Server{
		Handler:     guard(ownName, mux),
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 30 * time.Second, MaxHeaderBytes: 16 << 10,
	}
}

// guard refuses a request for a name that is not the view's own. Another site could point its name at this machine,
// and its scripts could then read the answer.
func guard(ownName string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			name = strings.Trim(r.Host, "[]")
		}
		_, overSocketFile := r.Context().Value(http.LocalAddrContextKey).(*net.UnixAddr)
		if _, err := netip.ParseAddr(name); err != nil && !overSocketFile && !strings.EqualFold(name, "localhost") && !strings.EqualFold(name, ownName) {
			http.Error(w, "Ask for this page by IP address, as localhost, or by the name in the controller's view setting.", http.StatusMisdirectedRequest)
			return
		}
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
