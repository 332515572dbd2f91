package main

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"pepswitch/internal/control"
	"pepswitch/internal/lab"
)

// A ledger holds counts of packets, by name. What crossed an interface is counted twice: by the switch,
// and by the kernel.
type ledger map[string]int64

const (
	fromHosts       = "from hosts"
	toHosts         = "to hosts"
	fromController  = "from the controller"
	toController    = "to the controller"
	fromSwitches    = "from the switches"
	lostInWires     = "lost inside wires"
	dropPrefix      = "dropped: "
	switchReceived  = "received"
	switchSent      = "sent"
	kernelReceived  = "received, says the kernel"
	kernelSent      = "sent, says the kernel"
	inKernel        = "forwarded in the kernel"
	quietTime       = 300 * time.Millisecond
	patienceForCalm = 30 * time.Second
)

func (l ledger) since(before ledger) ledger {
	difference := maps.Clone(l)
	for name, count := range before {
		difference[name] -= count
	}
	return difference
}

func (l ledger) dropped() (total int64) {
	for name, count := range l {
		if strings.HasPrefix(name, dropPrefix) {
			total += count
		}
	}
	return total
}

func (l ledger) in() int64  { return l[fromHosts] + l[fromController] + l[fromSwitches] }
func (l ledger) out() int64 { return l[toHosts] + l[toController] }

func readStates(ctx context.Context, network *lab.Lab) (states []control.State, err error) {
	for _, sw := range network.Switches {
		state, err := control.DialSocket(sw.Name, network.ControlSocket(sw)).State(ctx)
		if err != nil {
			return nil, err
		}
		states = append(states, state)
	}
	return states, nil
}

// readQuietLedger kills the controller, which would go on sending, and waits until no packet is on its way.
func readQuietLedger(ctx context.Context, network *lab.Lab) (ledger, error) {
	if err := network.KillController(); err != nil {
		return nil, err
	}
	var last ledger
	for start := time.Now(); time.Since(start) < patienceForCalm; time.Sleep(quietTime) {
		l, err := readLedger(ctx, network)
		if err != nil || maps.Equal(l, last) {
			return l, err
		}
		last = l
	}
	return nil, errors.New("the lab does not fall silent")
}

func readLedger(ctx context.Context, network *lab.Lab) (ledger, error) {
	states, err := readStates(ctx, network)
	if err != nil {
		return nil, err
	}
	l := ledger{}
	for i, sw := range network.Switches {
		l.addSwitch(&states[i])
		for _, port := range states[i].Ports {
			received, sent, err := kernelCounts(network, sw.Name, port.Name)
			if err != nil {
				return nil, err
			}
			l[kernelReceived] += received
			l[kernelSent] += sent
			if !leadsToHost(network, sw.Name, port.Number) {
				l[lostInWires] += sent - received
			}
		}
	}
	for _, host := range network.Hosts {
		received, sent, err := kernelCounts(network, host.Name, lab.HostInterface)
		if err != nil {
			return nil, err
		}
		l[toHosts] += received
		l[fromHosts] += sent
	}
	return l, nil
}

func (l ledger) addSwitch(state *control.State) {
	for _, port := range state.Ports {
		l[switchReceived] += int64(port.RxPackets)
		l[switchSent] += int64(port.TxPackets)
		l[inKernel] += int64(port.FastRxPackets)
	}
	for _, drop := range state.Drops {
		l[dropPrefix+drop.Name] += int64(drop.Value)
	}
	for event, name := range map[string]string{"packet_in": toController, "packet_out": fromController, "answer_sent": fromSwitches} {
		count, _ := state.Count(event) // if it is missing, the ledger does not balance
		l[name] += int64(count)
	}
}

func leadsToHost(network *lab.Lab, sw string, port uint32) bool {
	for _, host := range network.Hosts {
		if host.Switch == sw && host.Port == port {
			return true
		}
	}
	return false
}

func kernelCounts(network *lab.Lab, node, ifname string) (received, sent int64, err error) {
	ns, err := network.Namespace(node)
	if err != nil {
		return 0, 0, err
	}
	link, err := ns.Link(ifname)
	if err != nil {
		return 0, 0, err
	}
	return int64(link.Attrs().Statistics.RxPackets), int64(link.Attrs().Statistics.TxPackets), nil
}
