package view

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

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
