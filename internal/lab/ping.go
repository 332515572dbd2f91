package lab

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
)

const (
	pingAttempts = 3
	pingTimeout  = time.Second
	// pingBurst bounds the requests that a host sends before it reads replies.
	pingBurst = 32
)

// Ping is the outcome of echo requests from one host to one address of another.
type Ping struct {
	From    string     `json:"from"`
	To      string     `json:"to"`
	Address netip.Addr `json:"address"`
	OK      bool       `json:"ok"`
}

// PingAll pings every host from every other, in IPv4 and in IPv6. A pair has three tries, a second apart.
func (l *Lab) PingAll(ctx context.Context) ([]Ping, error) {
	var batches [][]Ping
	for _, from := range l.Hosts {
		var v4, v6 []Ping
		for _, to := range l.Hosts {
			if to != from {
				v4 = append(v4, Ping{From: from.Name, To: to.Name, Address: to.IPv4})
				v6 = append(v6, Ping{From: from.Name, To: to.Name, Address: to.IPv6})
			}
		}
		batches = slices.AppendSeq(batches, slices.Chunk(v4, pingBurst))
		batches = slices.AppendSeq(batches, slices.Chunk(v6, pingBurst))
	}
	var senders errgroup.Group
	senders.SetLimit(pingBurst)
	for _, batch := range batches {
		senders.Go(func() error { return l.ping(ctx, batch) })
	}
	err := senders.Wait()
	return slices.Concat(batches...), err
}

// ping fills in the outcomes of pings that share their sender and their version of IP.
func (l *Lab) ping(ctx context.Context, pings []Ping) error {
	network, request, replyType, err := echoRequest(pings[0].Address, uint16(rand.Uint32()))
	if err != nil {
		return err
	}
	conn, err := l.namespaces[fold(pings[0].From)].ListenPacket(network, "")
	if err != nil {
		return fmt.Errorf("ping from %s: %w", pings[0].From, err)
	}
	defer conn.Close()
	waiting := map[netip.Addr]*Ping{}
	for i := range pings {
		waiting[pings[i].Address] = &pings[i]
	}
	for attempt := 0; attempt < pingAttempts && len(waiting) > 0 && ctx.Err() == nil; attempt++ {
		for address := range waiting {
			// A request that cannot be sent is a ping that fails.
			_, _ = conn.WriteTo(request, &net.IPAddr{IP: address.AsSlice()})
		}
		if err := conn.SetReadDeadline(time.Now().Add(pingTimeout)); err != nil {
			return err
		}
		for reply := make([]byte, defaultMTU); len(waiting) > 0; {
			n, from, err := conn.ReadFrom(reply)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			if err != nil {
				return err
			}
			// After type, code and checksum, a reply repeats its request.
			address, _ := netip.AddrFromSlice(from.(*net.IPAddr).IP)
			if ping := waiting[address.Unmap()]; ping != nil && n > 4 && reply[0] == replyType && slices.Equal(reply[4:n], request[4:]) {
				ping.OK = true
				delete(waiting, ping.Address)
			}
		}
	}
	return context.Cause(ctx)
}

func echoRequest(to netip.Addr, id uint16) (network string, request []byte, replyType byte, err error) {
	echo := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: int(id)}}
	network, replyType = "ip4:1", byte(ipv4.ICMPTypeEchoReply)
	if to.Is6() {
		echo.Type, network, replyType = ipv6.ICMPTypeEchoRequest, "ip6:58", byte(ipv6.ICMPTypeEchoReply)
	}
	request, err = echo.Marshal(nil) // the kernel computes the checksum of ICMPv6
	return network, request, replyType, err
}
