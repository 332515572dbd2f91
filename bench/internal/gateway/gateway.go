// Package gateway asks the bundled controller for the rules of the workload traffic.Gateway.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"pepswitch/bench/internal/traffic"
	"pepswitch/controller"
	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/ofagent"
)

const (
	patience = time.Minute
	// hostsAtOnce is below the rate at which the controller listens to one port.
	hostsAtOnce, pause = 150, 100 * time.Millisecond
)

var networks = []netip.Prefix{netip.MustParsePrefix("198.19.0.1/16"), netip.MustParsePrefix("2001:db8:2::1/64")}

// Rules runs the controller with a PE in memory, which has the workload's hosts behind OutPort, and returns
// what it installs there. To that it adds the rule of each flow's label, as at the end of a path.
func Rules(ctx context.Context, spec traffic.Spec) (rules string, err error) {
	dir, err := os.MkdirTemp("", "pepswitch-bench")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	socket, quiet := "unix:"+filepath.Join(dir, "controller"), slog.New(slog.DiscardHandler)
	running, err := controller.Start(controller.Config{Listen: socket, View: controller.ViewOff, Logger: quiet, Switches: []controller.Switch{
		{Name: "egress", DPID: 1, Clients: []controller.ClientPort{{Port: traffic.OutPort, Gateways: networks}}},
	}})
	if err != nil {
		return "", err
	}
	defer running.Close()
	sw, err := dataplane.New(dataplane.Config{MaxFlows: 1, DisableFastPath: true})
	if err != nil {
		return "", err
	}
	defer sw.Close()
	clients, err := sw.AddMemoryPort(traffic.OutPort, "clients")
	if err != nil {
		return "", err
	}
	clients.SetSink(func([]byte) {})
	agent := ofagent.New(sw, ofagent.Config{DatapathID: 1, Logger: quiet})
	defer agent.Close()
	if err := agent.Connect(socket); err != nil {
		return "", err
	}
	if rules, err = introduceHosts(ctx, spec, sw, clients); err != nil {
		return "", err
	}
	return adapt(spec, rules)
}

// introduceHosts sends ARP from the hosts until the switch has a rule for each, and returns all that it then has.
func introduceHosts(ctx context.Context, spec traffic.Spec, sw *dataplane.Switch, clients *dataplane.MemoryPort) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		rules, unknown := dump(sw.Rules()), 0
		for flow := uint32(0); flow < uint32(spec.Flows) && unknown < hostsAtOnce; flow++ {
			if address, mac := spec.Host(flow); !strings.Contains(rules, mac.String()) {
				clients.Send(arpRequest(address, mac))
				unknown++
			}
		}
		if unknown == 0 {
			return rules, nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return "", fmt.Errorf("waiting for the controller to learn the hosts: %w", context.Cause(ctx))
		}
	}
}

func dump(snapshot *flowtable.Snapshot) string {
	var text strings.Builder
	for meter := range snapshot.Meters() {
		fmt.Fprintln(&text, meter)
	}
	for group := range snapshot.Groups() {
		fmt.Fprintln(&text, group)
	}
	for rule := range snapshot.Rules(flowtable.Filter{Table: flowtable.AllTables}) {
		fmt.Fprintln(&text, rule)
	}
	return text.String()
}

func arpRequest(address netip.Addr, mac net.HardwareAddr) []byte {
	buffer := gopacket.NewSerializeBuffer()
	_ = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, // a failure shows as a host that stays unknown
		&layers.Ethernet{SrcMAC: mac, DstMAC: layers.EthernetBroadcast, EthernetType: layers.EthernetTypeARP},
		&layers.ARP{
			AddrType: layers.LinkTypeEthernet, Protocol: layers.EthernetTypeIPv4, Operation: layers.ARPRequest,
			SourceHwAddress: mac, SourceProtAddress: address.AsSlice(), DstHwAddress: make([]byte, 6), DstProtAddress: networks[0].Addr().AsSlice(),
		})
	return buffer.Bytes()
}

var (
	gatewayMAC = regexp.MustCompile(`set_field:([0-9a-f:]+)->eth_src`)
	popTable   = regexp.MustCompile(`table=(\d+),.*mpls_bos=1`)
)

// adapt gives the gateway the MAC address that the tester expects, and adds the labels.
func adapt(spec traffic.Spec, rules string) (string, error) {
	mac, table := gatewayMAC.FindStringSubmatch(rules), popTable.FindStringSubmatch(rules)
	if mac == nil || table == nil {
		return "", errors.New("the controller installed no rule that pops a label, or none that delivers to a host")
	}
	var text strings.Builder
	text.WriteString(strings.ReplaceAll(rules, mac[1], traffic.GatewayMAC))
	for flow := range uint32(spec.Flows) {
		fmt.Fprintf(&text, "priority=100,mpls,mpls_label=%d,actions=goto_table:%s\n", traffic.Label(flow), table[1])
	}
	return text.String(), nil
}

var onlyHere = regexp.MustCompile(`(?m)^(meter|group_id)=.*\n|copy_ttl_in,|meter:\d+,|,?answer(\(\w+\))?`)

// Portable leaves out what Open vSwitch and older builds lack, as the controller does for them: copying the TTL inwards,
// and the switch's own answers. It also leaves out the meter, which no frame of the workload meets.
func Portable(rules string) string { return onlyHere.ReplaceAllString(rules, "") }
