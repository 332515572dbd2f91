// Package metrics gives a switch's state to Prometheus. No series is for a rule, a flow, a label or a peer, so
// neither traffic nor a controller can add to their number.
package metrics

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"pepswitch/internal/control"
)

// maxScrapes is how many scrapes are answered at once.
const maxScrapes = 4

// Handler serves /metrics.
func Handler(state func() control.State) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(state), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	return mux
}

type collector func() control.State

// Describe describes nothing, which leaves the checks to each scrape.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	state, out := c(), sink(metrics)
	out.gauge("info", "The switch's identity; always 1.", 1, "name", state.Name, "dpid", state.DatapathID, "version", state.Version)
	out.gauge("goroutines", "Goroutines in the process.", state.Process.Goroutines)
	for _, port := range state.Ports {
		out.port(port)
	}
	for _, table := range append(state.Tables, state.DFT) {
		id := []string{"table", strconv.Itoa(int(table.ID))}
		out.gauge("table_entries", "Rules in a table; table 200 is the DFT.", table.Active, id...)
		out.counter("table_lookups_total", "Packets looked up in a table.", table.Lookups, id...)
		out.counter("table_matches_total", "Packets that matched in a table.", table.Matches, id...)
	}
	out.gauge("dft_capacity", "Flows that the DFT can hold.", state.DFT.Capacity)
	out.gauge("groups", "Installed groups.", state.Groups)
	out.gauge("meters", "Installed meters.", state.Meters)
	for _, drop := range state.Drops {
		out.counter("drops_total", "Packets dropped, by reason.", drop.Value, "reason", drop.Name)
	}
	for _, cause := range state.Exceptions {
		out.counter("exceptions_total", "Packets that the kernel left to userspace, by cause.", cause.Value, "cause", cause.Name)
	}
	for _, event := range state.Events {
		out.counter("events_total", "Events that lose no packet, by kind.", event.Value, "event", event.Name)
	}

	connected := 0
	for _, connection := range state.Connections {
		connected += oneIf(connection.Connected)
	}
	out.gauge("openflow_connections", "Open OpenFlow connections.", connected)
	out.gauge("controllers_unreachable", "Controllers that the switch is trying to reach.", len(state.Connections)-connected)
}

type sink chan<- prometheus.Metric

func (out sink) port(port control.Port) {
	id := []string{"port", strconv.Itoa(int(port.Number)), "interface", port.Name}
	out.gauge("port_up", "Whether the port's link is up.", oneIf(port.LinkUp), id...)
	out.gauge("port_fast", "Whether the fast path can send to the port.", oneIf(port.Fast), id...)
	traffic := func(direction string, packets, bytes, fast, dropped uint64) {
		id := append([]string{"direction", direction}, id...)
		out.counter("port_packets_total", "Packets through a port, on both paths.", packets, id...)
		out.counter("port_bytes_total", "Bytes through a port, on both paths.", bytes, id...)
		out.counter("port_fast_packets_total", "Packets through a port that the fast path handled alone.", fast, id...)
		out.counter("port_drops_total", "Packets dropped at a port.", dropped, id...)
	}
	traffic("rx", port.RxPackets, port.RxBytes, port.FastRxPackets, port.RxDropped)
	traffic("tx", port.TxPackets, port.TxBytes, port.FastTxPackets, port.TxDropped)
}

func (out sink) gauge(name, help string, value int, labels ...string) {
	out.send(prometheus.GaugeValue, name, help, float64(value), labels)
}

func (out sink) counter(name, help string, value uint64, labels ...string) {
	out.send(prometheus.CounterValue, name, help, float64(value), labels)
}

// send takes labels as pairs of name and value.
func (out sink) send(kind prometheus.ValueType, name, help string, value float64, pairs []string) {
	labels := prometheus.Labels{}
	for i := 0; i < len(pairs); i += 2 {
		labels[pairs[i]] = strings.ToValidUTF8(pairs[i+1], "?") // An interface's name is any bytes.
	}
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("pepswitch_"+name, help, nil, labels), kind, value)
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
