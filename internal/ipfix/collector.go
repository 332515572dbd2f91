package ipfix

import (
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// ParseCollector reads HOST or HOST:PORT, and returns HOST:PORT.
func ParseCollector(text string) (string, error) {
	if _, err := netip.ParseAddr(text); err == nil || !strings.Contains(text, ":") || strings.HasSuffix(text, "]") {
		text = net.JoinHostPort(strings.Trim(text, "[]"), strconv.Itoa(DefaultPort))
	}
	host, port, err := net.SplitHostPort(text)
	// A number alone is a port without its host, which a resolver might take for an address.
	if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || number == 0 || strings.Trim(host, "0123456789") == "" {
		return "", errors.New("want HOST or HOST:PORT, such as 127.0.0.1:4739")
	}
	return text, nil
}
