package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"pepswitch/internal/netlab"
)

const (
	hostInterface  = "eth0"
	connectTimeout = 10 * time.Second
)

// The hosts' addresses. Each knows the other's, so that rules need not carry ARP.
var (
	ClientMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	ServerMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}

	clientIP = netip.MustParseAddr("198.18.0.1")
	serverIP = netip.MustParseAddr("198.18.0.2")
)

// Hosts is two ordinary hosts, with a row of switches between them.
type Hosts struct {
	// Switches are namespaces. Each holds In, which leads to the client, and Out.
	Switches []*netlab.Namespace

	client, server *netlab.Namespace
	listener       net.Listener
}

// NewHosts builds Hosts in namespaces of their own. Tuned ones have checksum offload off and GRO on.
// Links between switches have room for labels. All else is as the kernel makes it.
func NewHosts(switches int, tuned bool) (*Hosts, error) {
	h := &Hosts{Switches: make([]*netlab.Namespace, switches)}
	if err := h.build(tuned); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (h *Hosts) build(tuned bool) (err error) {
	for _, ns := range []**netlab.Namespace{&h.client, &h.server} {
		if *ns, err = netlab.NewNamespace(); err != nil {
			return err
		}
	}
	for i := range h.Switches {
		if h.Switches[i], err = netlab.NewNamespace(); err == nil && i > 0 {
			err = netlab.AddVeth(netlab.End{Namespace: h.Switches[i-1], Name: Out}, netlab.End{Namespace: h.Switches[i], Name: In},
				netlab.VethOptions{MTU: mtu})
		}
		if err != nil {
			return err
		}
	}
	err = errors.Join(
		addHost(h.client, ClientMAC, clientIP, netlab.End{Namespace: h.Switches[0], Name: In}, tuned),
		addHost(h.server, ServerMAC, serverIP, netlab.End{Namespace: h.Switches[len(h.Switches)-1], Name: Out}, tuned),
		h.client.AddNeighbor(hostInterface, serverIP, ServerMAC),
		h.server.AddNeighbor(hostInterface, clientIP, ClientMAC))
	if err != nil {
		return err
	}
	h.listener, err = h.server.Listen("tcp", netip.AddrPortFrom(serverIP, 5001).String())
	return err
}

func addHost(host *netlab.Namespace, mac net.HardwareAddr, address netip.Addr, port netlab.End, tuned bool) error {
	var options netlab.VethOptions
	if tuned {
		options.Queues = 1
	}
	err := netlab.AddVeth(netlab.End{Namespace: host, Name: hostInterface, MAC: mac, GRO: tuned}, port, options)
	if err == nil && tuned {
		err = host.SetOffloads(hostInterface, map[string]bool{"tx-checksum-ip-generic": false})
	}
	if err != nil {
		return err
	}
	return host.AddAddress(hostInterface, netip.PrefixFrom(address, 24))
}

// Connect opens a TCP connection between the hosts, and returns its two ends.
func (h *Hosts) Connect(ctx context.Context) (client, server net.Conn, err error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if client, err = h.client.Dial(ctx, "tcp", h.listener.Addr().String()); err != nil {
		return nil, nil, fmt.Errorf("connect through the forwarder: %w", err)
	}
	_ = h.listener.(*net.TCPListener).SetDeadline(time.Now().Add(connectTimeout))
	if server, err = h.listener.Accept(); err != nil {
		_ = client.Close()
		return nil, nil, fmt.Errorf("connect through the forwarder: %w", err)
	}
	return client, server, nil
}

// Close removes the hosts.
func (h *Hosts) Close() {
	if h.listener != nil {
		_ = h.listener.Close()
	}
	closeNamespaces(h.client, h.server)
	closeNamespaces(h.Switches...)
}

func closeNamespaces(namespaces ...*netlab.Namespace) {
	for _, ns := range namespaces {
		if ns != nil {
			ns.Close()
		}
	}
}
