package directconn

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

func directPair(t *testing.T) (near, far net.Conn) {
	t.Helper()
	if raceDetector {
		t.Skip("connections are never direct under the race detector")
	}
	listener, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if near, err = net.Dial("unix", listener.Addr().String()); err == nil {
		far, err = listener.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return Wrap(near).(conn), Wrap(far).(conn)
}

func TestDirectConnCarriesMoreThanTheSocketHolds(t *testing.T) {
	near, far := directPair(t)
	sent := make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		defer near.Close()
		if n, err := near.Write(sent); n != len(sent) || err != nil {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
	}()
	if got, err := io.ReadAll(far); !bytes.Equal(got, sent) || err != nil {
		t.Errorf("read %d bytes: %v", len(got), err)
	}
}

func TestDirectConnFailsAsASocketDoes(t *testing.T) {
	near, far := directPair(t)
	_ = near.SetDeadline(time.Now().Add(200 * time.Millisecond))
	if n, err := near.Write(make([]byte, 16<<20)); n == 16<<20 || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a write that nobody reads gave %d, %v", n, err)
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("a read past the deadline gave %v", err)
	}
	_ = near.Close()
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
		t.Errorf("a read after Close gave %v", err)
	}
	if _, err := far.Write([]byte{0}); !errors.Is(err, syscall.EPIPE) {
		t.Errorf("a write to a peer that has left gave %v", err)
	}
}
