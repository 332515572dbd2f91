package daemon

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

func TestMetricsLimits(t *testing.T) {
	if !testenv.UnderCap(t, 100, 20*time.Second) {
		return
	}
	d := &daemon{Config: Config{Metrics: "127.0.0.1:0"}}
	address, err := d.serveMetrics(http.NotFoundHandler())
	if err != nil {
		t.Fatal(err)
	}
	defer d.closers[0].Close()
	ask := func(headerBytes int) net.Conn {
		conn, err := net.Dial("tcp", address.String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { conn.Close() })
		fmt.Fprintf(conn, "GET / HTTP/1.1\r\nHost: a\r\nPadding: %s\r\n\r\n", strings.Repeat("a", headerBytes))
		return conn
	}
	status := func(conn net.Conn, patience time.Duration) (string, error) {
		_ = conn.SetReadDeadline(time.Now().Add(patience))
		return bufio.NewReader(conn).ReadString('\n')
	}

	const slack = 4096 // what net/http allows beyond the limit
	long := ask(maxMetricsHeaderBytes + slack)
	if line, err := status(long, time.Minute); !strings.Contains(line, "431") {
		t.Errorf("a header past the limit: %q, %v", line, err)
	}
	long.Close()

	var served []net.Conn
	for range maxMetricsConnections {
		served = append(served, ask(0))
	}
	extra := ask(0)
	if line, err := status(extra, 100*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a connection past the limit was served: %q, %v", line, err)
	}
	served[0].Close()
	if line, err := status(extra, time.Minute); !strings.Contains(line, "404") {
		t.Errorf("its turn never came: %q, %v", line, err)
	}
}
