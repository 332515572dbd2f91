package view

import (
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

func TestHostAndMethod(t *testing.T) {
	metric := prometheus.NewGauge(prometheus.GaugeOpts{Name: "example"})
	handler := NewServer("noc.example:8653", func() string { return "state" }, metric).Handler
	for request, want := range map[string]int{
		"GET 127.0.0.1:8653 /":                    http.StatusOK,
		"GET [::1] /main.js":                      http.StatusOK,
		"GET LocalHost:9000 /state.json":          http.StatusOK,
		"GET noc.example:8653 /metrics":           http.StatusOK,
		"GET other.example:8653 /state.json":      http.StatusMisdirectedRequest,
		"GET localhost.other.example /state.json": http.StatusMisdirectedRequest,
		"POST localhost /state.json":              http.StatusMethodNotAllowed,
		"GET localhost /view.go":                  http.StatusNotFound,
	} {
		words := strings.Fields(request)
		r, w := httptest.NewRequest(words[0], words[2], nil), httptest.NewRecorder()
		r.Host = words[1]
		if handler.ServeHTTP(w, r); w.Code != want {
			t.Errorf("%s: status %d, want %d", request, w.Code, want)
		}
		if policy := w.Header().Get("Content-Security-Policy"); want == http.StatusOK && !strings.HasPrefix(policy, "default-src 'self'") {
			t.Errorf("%s: the policy %q lets the page load from elsewhere", request, policy)
		}
	}
}

func TestAViewerPastTheLimitWaits(t *testing.T) {
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	listener := Limit(inner)
	defer listener.Close()
	accepted := make(chan net.Conn, maxViewers+1)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			accepted <- conn
		}
	}()
	for range maxViewers + 1 {
		conn, err := net.Dial("tcp", inner.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
	}
	var served net.Conn
	for range maxViewers {
		served = <-accepted
		defer served.Close()
	}
	select {
	case <-accepted:
		t.Fatal("a viewer past the limit was served")
	case <-time.After(50 * time.Millisecond):
	}
	served.Close()
	(<-accepted).Close()
}
