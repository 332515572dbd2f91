package neighbor

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

var (
	gateway4, gateway6 = netip.MustParseAddr("198.18.0.1"), netip.MustParseAddr("2001:db8::1")
	host4              = station{netip.MustParseAddr("198.18.0.2"), [6]byte{2, 0, 0, 0, 0, 2}}
	host6              = station{netip.MustParseAddr("2001:db8::2"), host4.mac}
)

// link is a gateway, with what it has sent and reported.
type link struct {
	*Gateway
	now      time.Time
	sent     []Message
	changed  []netip.Addr
	released []string
	muted    int
}

func newLink(listed ...netip.Addr) *link {
	l := &link{now: time.Unix(1e9, 0)}
	l.Gateway = NewGateway(1, 1, []netip.Prefix{netip.PrefixFrom(gateway4, 16), netip.PrefixFrom(gateway6, 64)}, listed, nil, l)
	l.Up = true
	return l
}

func (l *link) Emit(_ uint32, frame []byte)                { l.sent = append(l.sent, Parse(frame)) }
func (l *link) HostChanged(_ *Gateway, address netip.Addr) { l.changed = append(l.changed, address) }
func (l *link) Mute(netip.Addr)                            { l.muted++ }
func (l *link) Release(_ *Gateway, _ netip.Addr, frame []byte) {
	l.released = append(l.released, string(frame))
}
func (l *link) hear(frame []byte) { l.Receive(Parse(frame), l.now) }

func (l *link) wait(d time.Duration) {
	for end := l.now.Add(d); l.now.Before(end); l.now = l.now.Add(100 * time.Millisecond) {
		l.Tick(l.now)
	}
}

func (l *link) count() (n int) {
	for range l.Hosts() {
		n++
	}
	return n
}

func TestAnswersAndLearns(t *testing.T) {
	for host, gateway := range map[station]netip.Addr{host4: gateway4, host6: gateway6} {
		l := newLink()
		l.hear(question(host, gateway))
		l.hear(question(host, gateway.Next().Next()))
		if len(l.sent) != 1 || l.sent[0].claims != gateway || l.sent[0].mac != l.MAC {
			t.Errorf("answered %v with %+v", host, l.sent)
		}
		host.mac[5]++
		l.hear(answer(host, station{gateway, l.MAC}))
		if mac, _ := l.Lookup(host.address); mac != host.mac || len(l.changed) != 2 {
			t.Errorf("after a change of MAC address, has %x and reported %v", mac, l.changed)
		}
	}
}

func TestIgnoresWhatCannotBeAHost(t *testing.T) {
	routed := question(host6, gateway6)
	routed[14+7]--
	for name, frame := range map[string][]byte{
		"another network":       question(station{netip.MustParseAddr("198.19.0.2"), host4.mac}, gateway4),
		"the gateway's address": question(station{gateway4, host4.mac}, host4.address),
		"the broadcast address": question(station{netip.MustParseAddr("198.18.255.255"), host4.mac}, gateway4),
		"a multicast MAC":       question(station{host4.address, [6]byte{1, 2, 3}}, gateway4),
		"a lowered hop limit":   routed,
		"a short frame":         question(host6, gateway6)[:70],
	} {
		l := newLink()
		if l.hear(frame); l.count() > 0 {
			t.Errorf("learnt a host from %s", name)
		}
	}
}

func TestHostThatChecksItsAddressIsAskedAfterwards(t *testing.T) {
	l := newLink()
	l.hear(question(station{netip.IPv6Unspecified(), host6.mac}, host6.address))
	l.wait(retryAfter + time.Second/2)
	if l.count() > 0 || len(l.sent) != 1 || l.sent[0].seeks != host6.address {
		t.Errorf("has %d hosts and sent %+v", l.count(), l.sent)
	}
}

func TestSilentHostIsForgottenAndListedHostIsNot(t *testing.T) {
	l := newLink(host6.address)
	l.hear(question(host4, gateway4))
	l.hear(question(host6, gateway6))
	if l.wait(refreshAfter + attempts*retryAfter); l.count() != 2 {
		t.Fatal("forgot a host before its last chance to answer")
	}
	if l.wait(time.Minute); l.count() != 0 || len(l.changed) != 4 {
		t.Fatalf("has %d hosts and reported %v", l.count(), l.changed)
	}
	l.sent = nil
	l.wait(2 * listedRetryAfter)
	if len(l.sent) != 2 || l.sent[0].seeks != host6.address || l.sent[1].seeks != host6.address {
		t.Errorf("went on to send %+v", l.sent)
	}
}

func TestLimits(t *testing.T) {
	if !testenv.UnderCap(t, 100, 20*time.Second) {
		return
	}
	l, host := newLink(host6.address), host4
	for range maxMessagesPerTick + 1 {
		l.hear(question(host4, gateway4))
	}
	if len(l.sent) != maxMessagesPerTick {
		t.Errorf("answered %d messages in one tick", len(l.sent))
	}
	for range MaxHosts + 1 {
		l.Tick(l.now)
		l.hear(question(host, gateway4))
		host.address = host.address.Next()
	}
	if l.hear(question(host6, gateway6)); l.count() != MaxHosts+1 {
		t.Errorf("has %d hosts, want the limit and the listed one", l.count())
	}
}

func TestPacketsWaitForTheirHost(t *testing.T) {
	l := newLink()
	want := strings.Split("abcdefghi", "")
	for _, frame := range want {
		l.Hold(host6.address, []byte(frame), l.now)
	}
	if len(l.sent) != 1 || l.sent[0].seeks != host6.address || len(l.released) > 0 || l.muted != 1 {
		t.Fatalf("sent %+v, released %q and muted %d", l.sent, l.released, l.muted)
	}
	if l.hear(answer(host6, station{gateway6, l.MAC})); !slices.Equal(l.released, want[:maxHeld]) {
		t.Errorf("released %q", l.released)
	}

	l.released, l.muted = nil, 0
	l.Hold(host4.address, make([]byte, maxHeldBytes), l.now)
	l.Hold(host4.address.Next(), []byte("one byte too many"), l.now)
	if l.wait(attempts * retryAfter); len(l.released) > 0 || l.muted != 1 {
		t.Fatalf("released %d packets early, and muted %d", len(l.released), l.muted)
	}
	if l.wait(retryAfter); len(l.released) != 1 || l.heldBytes != 0 || l.count() != 1 {
		t.Errorf("released %d packets of a host that is not there", len(l.released))
	}
}

func TestRouterIsWatchedThroughAFlood(t *testing.T) {
	router := station{netip.MustParseAddr("fe80::2"), host6.mac}
	l := newLink()
	l.Gateway = NewGateway(1, 1, l.Gateways, nil, []netip.Addr{router.address}, l)
	l.Up = true
	reply := answer(router, station{gateway6, l.MAC})
	if l.wait(retryAfter); !l.Awaits(router.address) || len(l.sent) != 1 || l.sent[0].seeks != router.address {
		t.Fatalf("sent %+v", l.sent)
	}
	l.hear(reply)
	for range 10 {
		l.wait(retryAfter)
		for range maxMessagesPerTick {
			l.hear(question(host4, host4.address.Next()))
		}
		l.hear(reply)
	}
	if want := []netip.Addr{router.address, host4.address}; !slices.Equal(l.changed, want) {
		t.Fatalf("reported %v, want %v", l.changed, want)
	}
	if l.wait((attempts + 2) * retryAfter); len(l.changed) != 3 || l.count() != 1 || l.Awaits(router.address) {
		t.Errorf("reported %v of a router that fell silent", l.changed)
	}
}

func FuzzReceive(f *testing.F) {
	for _, frame := range [][]byte{question(host4, gateway4), question(host6, gateway6), answer(host4, host4), answer(host6, host6)} {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		l := newLink()
		l.hear(frame)
		l.wait(2 * time.Second)
		for address, mac := range l.Hosts() {
			if !l.Serves(address) || mac[0]&1 != 0 {
				t.Errorf("learnt %v at %x", address, mac)
			}
		}
	})
}
