package rig

import (
	"context"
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

// Hosts is two ordinary hosts, one behind In and one behind Out.
type Hosts struct {
	// Switch is the namespace that holds In and Out.
	Switch *netlab.Namespace

	client, server *netlab.Namespace
	listener       net.Listener
}

// NewHosts builds Hosts in namespaces of their own. Tuned ones have checksum offload off and GRO on.
func NewHosts(tuned bool) (*Hosts, error) {
	h := new(Hosts)
	if err := h.build(tuned); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (h *Hosts) build(tuned bool) (err error) {
	for _, ns := range []**netlab.Namespace{&h.Switch, &h.client, &h.server} {
		if *ns, err = netlab.NewNamespace(); err != nil {
			return err
		}
	}
	if err := h.addHost(h.client, In, "198.18.0.1/24", tuned); err != nil {
		return err
	}
	if err := h.addHost(h.server, Out, "198.18.0.2/24", tuned); err != nil {
		return err
	}
	h.listener, err = h.server.Listen("tcp", "198.18.0.2:5001")
	return err
}

func (h *Hosts) addHost(host *netlab.Namespace, port, address string, tuned bool) error {
	err := netlab.AddVeth(netlab.End{Namespace: host, Name: hostInterface, GRO: tuned},
		netlab.End{Namespace: h.Switch, Name: port}, netlab.VethOptions{Queues: 1})
	if err == nil && tuned {
		err = host.SetOffloads(hostInterface, map[string]bool{"tx-checksum-ip-generic": false})
	}
	if err != nil {
		return err
	}
	return host.AddAddress(hostInterface, netip.MustParsePrefix(address))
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
	closeNamespaces(h.client, h.server, h.Switch)
}

func closeNamespaces(namespaces ...*netlab.Namespace) {
	for _, ns := range namespaces {
		if ns != nil {
			ns.Close()
		}
	}
}
