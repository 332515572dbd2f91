package openflow

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const defaultPort = "6653"

// A Target is a place to dial or listen on, written as Open vSwitch writes it.
type Target struct {
	Network string // "tcp" or "unix"
	Address string
	TLS     bool
	Passive bool // it is for Listen
}

// ParseTarget reads tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH to dial, and
// ptcp:[PORT][:IP], pssl:[PORT][:IP] or punix:PATH to listen on. The default
// port is 6653 and the default IP is 127.0.0.1. An IPv6 address goes in brackets.
func ParseTarget(text string) (Target, error) {
	scheme, rest, found := strings.Cut(text, ":")
	scheme = strings.ToLower(scheme)
	t := Target{Network: "tcp", TLS: strings.HasSuffix(scheme, "ssl"), Passive: strings.HasPrefix(scheme, "p")}
	var err error
	switch {
	case found && (scheme == "unix" || scheme == "punix"):
		t.Network, t.Address = "unix", rest
		if rest == "" || len(rest) > maxSocketPath || rest[0] == '@' {
			err = fmt.Errorf("want the path of a socket file, of 1 to %d bytes", maxSocketPath)
		}
	case found && (scheme == "tcp" || scheme == "ssl"):
		t.Address, err = dialAddress(rest)
	case found && (scheme == "ptcp" || scheme == "pssl"):
		t.Address, err = listenAddress(rest)
	default:
		err = errors.New("want tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH, or to listen ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH")
	}
	if err != nil {
		return Target{}, fmt.Errorf("target %q: %w", text, err)
	}
	return t, nil
}

func dialAddress(text string) (string, error) {
	if !strings.Contains(text, ":") || strings.HasSuffix(text, "]") {
		text += ":" + defaultPort
	}
	host, port, err := net.SplitHostPort(text)
	if err != nil || host == "" {
		return "", errors.New("want HOST or HOST:PORT, with an IPv6 address in brackets")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", fmt.Errorf("port %q is not a number from 1 to 65535", port)
	}
	return text, nil
}

func listenAddress(text string) (string, error) {
	port, ip, _ := strings.Cut(text, ":")
	if port == "" {
		port = defaultPort
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", fmt.Errorf("port %q is not a number up to 65535 (the port comes first: PORT[:IP])", port)
	}
	if ip = strings.Trim(ip, "[]"); ip == "" {
		ip = "127.0.0.1"
	}
	if _, err := netip.ParseAddr(ip); err != nil {
		return "", fmt.Errorf("%q is not an IP address", ip)
	}
	return net.JoinHostPort(ip, port), nil
}

// Dial connects to a tcp:, ssl: or unix: target. Only ssl: uses config, and needs it.
func Dial(ctx context.Context, target string, config *tls.Config) (net.Conn, error) {
	t, err := parseFor(false, target, config)
	if err != nil {
		return nil, err
	}
	if t.TLS {
		return (&tls.Dialer{Config: config}).DialContext(ctx, t.Network, t.Address)
	}
	return new(net.Dialer).DialContext(ctx, t.Network, t.Address)
}

// CheckDial returns the error that Dial would give before it tries to connect.
func CheckDial(target string, config *tls.Config) error {
	_, err := parseFor(false, target, config)
	return err
}

// Listen listens on a ptcp:, pssl: or punix: target. Only pssl: uses config, and needs it.
// A punix: socket is open to its owner only. It replaces one that nobody listens on.
func Listen(target string, config *tls.Config) (net.Listener, error) {
	t, err := parseFor(true, target, config)
	if err != nil {
		return nil, err
	}
	if t.Network == "unix" {
		return listenUnix(t.Address)
	}
	listener, err := new(net.ListenConfig).Listen(context.Background(), t.Network, t.Address)
	if err == nil && t.TLS {
		listener = tls.NewListener(listener, config)
	}
	return listener, err
}

func parseFor(passive bool, target string, config *tls.Config) (Target, error) {
	t, err := ParseTarget(target)
	switch {
	case err != nil:
	case t.Passive && !passive:
		err = fmt.Errorf("target %q is for listening; to connect, use a tcp:, ssl: or unix: target", target)
	case !t.Passive && passive:
		err = fmt.Errorf("target %q is for connecting; to listen, use a ptcp:, pssl: or punix: target", target)
	case t.TLS && config == nil:
		err = fmt.Errorf("target %q needs a private key, a certificate and a CA certificate", target)
	}
	return t, err
}
