package dataplane

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// frameOf makes a frame from the text of a match, and returns its ingress port too.
func frameOf(t *testing.T, text string) (uint32, []byte) {
	t.Helper()
	filter, err := flowtable.ParseFilter(text)
	testenv.Check(t, err)
	header, _ := filter.Match.Bits()
	return header.InPort, BuildFrame(&header)
}

const (
	oneToTwo = "in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,"
	twoToOne = "in_port=2,dl_src=02:00:00:00:00:02,dl_dst=02:00:00:00:00:01,"
)

// The rules for controllers, floods and meters beside them must not take these flows out of the kernel.
func TestControllersRulesRunInTheKernelAndCanBePinned(t *testing.T) {
	const learning = `
		priority=0,actions=CONTROLLER:65535
		priority=9,dl_dst=ff:ff:ff:ff:ff:ff,actions=flood
		priority=1,` + oneToTwo + `actions=output:2
		priority=1,` + twoToOne + `actions=output:1`
	const toRouter = "in_port=1,dl_src=02:00:00:00:00:01,dl_dst=0e:00:00:00:01:00,"
	for name, flows := range map[string][]string{
		"learning": {oneToTwo + "tcp,tp_dst=80", twoToOne + "udp6", oneToTwo + "icmp,icmp_type=8"},
		"faucet.flows": {
			"in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:03,tcp,tp_dst=5201",
			"in_port=3,dl_vlan=100,dl_src=02:00:00:00:00:03,dl_dst=02:00:00:00:00:01,udp6",
			toRouter + "tcp,nw_dst=198.18.2.2", toRouter + "tcp6,ipv6_dst=2001:db8:2::2",
		},
		"pox-nat.flows": {
			"in_port=1,dl_src=02:00:00:00:00:01,dl_dst=ce:bb:e1:b4:62:da,tcp,nw_src=198.18.1.50,nw_dst=198.19.0.1,tp_src=51310,tp_dst=5201",
			twoToOne + "tcp,nw_src=198.19.0.1,nw_dst=198.19.0.110,tp_src=5201,tp_dst=51310",
		},
		"ryu-qos.flows":    {oneToTwo + "tcp,nw_dst=198.18.0.2,tp_dst=5201", oneToTwo + "udp,nw_dst=198.18.0.2,tp_dst=5202", twoToOne + "tcp6"},
		"ryu-router.flows": {oneToTwo + "tcp,nw_dst=198.18.2.2", twoToOne + "icmp,nw_dst=198.18.1.2"},
	} {
		t.Run(name, func(t *testing.T) {
			rules := learning
			if strings.HasSuffix(name, ".flows") {
				text, err := os.ReadFile(testenv.Shared(t, "data", "rules", name))
				testenv.Check(t, err)
				rules = string(text)
			}
			pinning := regexp.MustCompile(`(?m)(output:\d+)$`).ReplaceAllString(rules, "insert_flow,$1")
			reference := newManualSwitch(t, Config{MaxFlows: 1}, rules)
			for text, entries := range map[string]int{rules: 0, pinning: len(flows)} {
				fast := newFastSwitch(t, Config{MaxFlows: 100}, text)
				for _, flow := range append(flows, flows...) {
					port, frame := frameOf(t, flow)
					want := reference.send(port, frame)
					if got, cause := fast.offer(port, frame); cause != 0 || len(want) != 1 || !sameOutputs(got, want) {
						t.Errorf("%s: cause %d\nkernel:    %x\nuserspace: %x", flow, cause, got, want)
					}
				}
				expect(t, "pinned flows", pinnedFlows(fast.Switch), entries)
				expect(t, "packets by the DFT", int(fast.Tables()[flowtable.NumTables].Matches), entries)
			}
		})
	}
}
