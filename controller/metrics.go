package controller

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pepswitch_controller_"+name, help, labels, nil)
}

var (
	readyMetric     = describe("ready", "1 when traffic can flow everywhere.")
	connectedMetric = describe("switch_connected", "1 while the switch is connected.", "switch")
	labelsMetric    = describe("switch_labels", "Labels that the switch has a rule for.", "switch")
	flowsMetric     = describe("switch_flows", "Per-flow entries of the switch at the last poll.", "switch")
	packetInsMetric = describe("packet_ins_total", "PACKET_IN messages, by what they carried.", "switch", "kind")
	linkUpMetric    = describe("link_up", "1 while the link carries frames in both directions.", "from", "port", "to")
	linkLoadMetric  = describe("link_load_ratio", "Share of the link's capacity in use.", "from", "port", "to")
	linkCostMetric  = describe("link_metric", "Cost of the link in path calculations.", "from", "port", "to")
	treesMetric     = describe("trees", "Labels that are not free, by phase.", "phase")
	hostsMetric     = describe("hosts", "Hosts whose MAC address is known.")
	routerUpMetric  = describe("router_up", "1 while the client's router answers.", "switch", "port", "address")
	routesMetric    = describe("router_routes", "Prefixes behind the client's router.", "switch", "port", "address")
	messagesMetric  = describe("messages_total", "OpenFlow messages on the wire.", "direction", "type")
	paperMetric     = describe("paper_messages_total", "OpenFlow messages as the paper counts them.", "kind")
)

// collector presents a State to Prometheus.
type collector func() State

func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
	}
	counters := func(desc *prometheus.Desc, values map[string]uint64, labels ...string) {
		for lastLabel, value := range values {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), append(labels, lastLabel)...)
		}
	}
	one := map[bool]float64{true: 1}

	state := c()
	gauge(readyMetric, one[state.Ready])
	gauge(hostsMetric, float64(len(state.Hosts)))
	for _, sw := range state.Switches {
		gauge(connectedMetric, one[sw.Connected], sw.Name)
		gauge(labelsMetric, float64(sw.Labels), sw.Name)
		gauge(flowsMetric, float64(sw.Flows), sw.Name)
		in := sw.PacketIns
		counters(packetInsMetric, map[string]uint64{"client": in.Client, "lldp": in.LLDP, "arp": in.ARP, "nd": in.ND}, sw.Name)
	}
	for _, link := range state.Links {
		labels := []string{link.From, strconv.FormatUint(uint64(link.FromPort), 10), link.To}
		gauge(linkUpMetric, one[link.Up], labels...)
		gauge(linkLoadMetric, link.Load, labels...)
		gauge(linkCostMetric, float64(link.Metric), labels...)
	}
	for _, router := range state.Routers {
		labels := []string{router.Switch, strconv.FormatUint(uint64(router.Port), 10), router.Address.String()}
		gauge(routerUpMetric, one[router.Up], labels...)
		gauge(routesMetric, float64(router.Routes), labels...)
	}
	phases := map[string]float64{"installing": 0, "current": 0, "draining": 0, "expiring": 0}
	for _, tree := range state.Trees {
		phases[tree.Phase]++
	}
	for phase, n := range phases {
		gauge(treesMetric, n, phase)
	}
	counters(messagesMetric, state.Messages.Sent, "sent")
	counters(messagesMetric, state.Messages.Received, "received")
	paper := state.Messages.Paper
	counters(paperMetric, map[string]uint64{"updates": paper.Updates, "polls": paper.Polls, "reactive": paper.Reactive})
}
