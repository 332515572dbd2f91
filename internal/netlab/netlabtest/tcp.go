package netlabtest

import (
	"context"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// StreamTCP sends size bytes from one namespace to an address of another, and checks them.
func StreamTCP(t testing.TB, sender, receiver *netlab.Namespace, address netip.Addr, size int64) {
	t.Helper()
	deadline := time.Now().Add(2 * time.Minute)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second) // for the handshake
	defer cancel()
	listener, err := receiver.Listen("tcp", netip.AddrPortFrom(address, 0).String())
	testenv.Check(t, err)
	defer listener.Close()
	from, err := sender.Dial(ctx, "tcp", listener.Addr().String())
	testenv.Check(t, err)
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()

	sent, received := crc32.NewIEEE(), crc32.NewIEEE()
	sendErr := make(chan error, 1)
	go func() {
		defer from.Close()
		_, err := io.CopyN(io.MultiWriter(from, sent), rand.NewChaCha8([32]byte{}), size)
		sendErr <- err
	}()
	to, err := listener.Accept()
	testenv.Check(t, err)
	defer to.Close()
	testenv.Check(t, to.SetDeadline(deadline))
	n, err := io.Copy(received, to)
	if err != nil {
		t.Fatalf("%d bytes of %d arrived at %s: %v", n, size, address, err)
	}
	testenv.Check(t, <-sendErr)
	if n != size || sent.Sum32() != received.Sum32() {
		t.Fatalf("%d bytes of %d arrived at %s, or they differ", n, size, address)
	}
}
