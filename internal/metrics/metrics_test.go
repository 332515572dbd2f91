package metrics

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"pepswitch/internal/control"
)

func TestPrometheusAcceptsTheMetrics(t *testing.T) {
	state := control.State{
		Ports:       []control.Port{{Number: 1, Name: "a\"} 1\n\xff", RxPackets: 5, TxBytes: 7}, {Number: 2}},
		Connections: []control.Connection{{Connected: true}, {}, {}},
		Tables:      []control.Table{{ID: 0}},
		DFT:         control.Table{ID: 200, Active: 3},
		Drops:       []control.Counter{{Name: "table_miss", Value: 9}},
		Events:      []control.Counter{{Name: "dft_full"}},
	}
	response := httptest.NewRecorder()
	Handler(func() control.State { return state }).ServeHTTP(response, httptest.NewRequest("GET", "/metrics", nil))
	text := response.Body.String()
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("promlint: %v, %v", problems, err)
	}
	for _, want := range []string{
		`pepswitch_port_packets_total{direction="rx",interface="a\"} 1\n?",port="1"} 5`,
		`pepswitch_port_bytes_total{direction="tx",interface="a\"} 1\n?",port="1"} 7`,
		`pepswitch_table_entries{table="200"} 3`,
		`pepswitch_drops_total{reason="table_miss"} 9`,
		`pepswitch_controllers_unreachable 2`,
	} {
		if !strings.Contains(text, want+"\n") {
			t.Errorf("no %s in\n%s", want, text)
		}
	}
}

func TestAScrapePastTheLimitIsRefused(t *testing.T) {
	entered, release := make(chan bool), make(chan bool)
	handler := Handler(func() control.State {
		entered <- true
		<-release
		return control.State{}
	})
	scrape := func() int {
		response := httptest.NewRecorder()
		handler.ServeHTTP(response, httptest.NewRequest("GET", "/metrics", nil))
		return response.Code
	}
	defer close(release)
	for range maxScrapes {
		go scrape()
		<-entered
	}
	if status := scrape(); status != http.StatusServiceUnavailable {
		t.Errorf("status %d", status)
	}
}
