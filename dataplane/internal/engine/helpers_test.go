package engine

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

type handlerFunc func(in *Port, frames []Frame)

func (h handlerFunc) Process(in *Port, frames []Frame) { h(in, frames) }

// patchPairs joins port 1 to 2, 3 to 4, and so on.
func patchPairs(w *Worker) Handler {
	return handlerFunc(func(in *Port, frames []Frame) {
		out := w.Port((in.Number() - 1) ^ 1 + 1)
		for i := range frames {
			if out == nil {
				w.Count(drop.NoSuchPort, 0, nil)
				w.Free(frames[i])
			} else {
				w.Send(out, frames[i])
			}
		}
	})
}

// flood copies each frame to every other port.
func flood(w *Worker) Handler {
	return handlerFunc(func(in *Port, frames []Frame) {
		for _, f := range frames {
			for _, out := range w.Ports() {
				if out == in {
					continue
				}
				if clone, ok := w.Clone(f); ok {
					w.Send(out, clone)
				} else {
					w.Count(drop.NoBuffer, 0, nil)
				}
			}
			w.Free(f)
		}
	})
}

// numbered returns a frame of size bytes that no other number gives.
func numbered(n, size int) []byte {
	frame := make([]byte, size)
	copy(frame, "\x02\x00\x00\x00\x00\x02\x02\x00\x00\x00\x00\x01\x88\xb5")
	for i := ethernetHeader; i < size; i++ {
		frame[i] = byte(n + i + i>>8)
	}
	binary.BigEndian.PutUint32(frame[ethernetHeader:], uint32(n))
	return frame
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one with %q", err, part)
		}
	}
}

// A rig is an engine that records what it logs and reports.
type rig struct {
	*Engine
	t testing.TB
	// inside has the ports p1, p2... and outside their peers h1, h2...
	inside, outside *netlab.Namespace

	recording sync.Mutex
	logged    bytes.Buffer
	changes   []string
}

func newRig(t testing.TB, config Config) *rig {
	t.Helper()
	r := &rig{t: t}
	if config.NewHandler == nil {
		config.NewHandler = patchPairs
	}
	config.Logger = slog.New(slog.NewTextHandler(r, nil))
	config.PortChanged = func(p PortInfo, change PortChange) {
		r.recording.Lock()
		defer r.recording.Unlock()
		r.changes = append(r.changes, fmt.Sprintf("%s %d %s up=%t", []string{"add", "delete", "modify"}[change], p.Number, p.Name, p.LinkUp))
	}
	var err error
	r.Engine, err = New(config)
	testenv.Check(t, err)
	t.Cleanup(func() {
		testenv.Eventually(t, "every buffer to be accounted for", func() bool { return r.Buffers().Lost() == 0 })
		testenv.Check(t, r.Close())
		if t.Failed() {
			t.Log(r.logText())
		}
	})
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	r.recording.Lock()
	defer r.recording.Unlock()
	return r.logged.Write(line)
}

func (r *rig) logText() string {
	r.recording.Lock()
	defer r.recording.Unlock()
	return r.logged.String()
}

func (r *rig) reported() []string {
	r.recording.Lock()
	defer r.recording.Unlock()
	return append([]string(nil), r.changes...)
}

func (r *rig) port(number uint32) PortInfo {
	r.t.Helper()
	for _, p := range r.Ports() {
		if p.Number == number {
			return p
		}
	}
	r.t.Fatalf("no port %d", number)
	return PortInfo{}
}

func (r *rig) awaitPort(number uint32, what string, ok func(PortInfo) bool) {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("port %d %s", number, what), func() bool { return ok(r.port(number)) })
}

func (r *rig) dropped() map[string]uint64 {
	named := map[string]uint64{}
	for reason, count := range r.Drops() {
		if count > 0 {
			named[drop.Reason(reason).String()] = count
		}
	}
	return named
}

func (r *rig) memory(number uint32) *MemoryPort {
	r.t.Helper()
	m, err := r.AddMemory(number, fmt.Sprint("m", number))
	testenv.Check(r.t, err)
	return m
}

// newVethRig has a port on each of count veths.
func newVethRig(t testing.TB, config Config, count int, options netlab.VethOptions) *rig {
	t.Helper()
	inside, outside := netlabtest.Namespace(t), netlabtest.Namespace(t)
	r := newRig(t, config)
	r.inside, r.outside = inside, outside
	for number := uint32(1); number <= uint32(count); number++ {
		r.addVeth(number, options)
		testenv.Check(t, r.add(number, fmt.Sprint("p", number)))
	}
	return r
}

func (r *rig) addVeth(number uint32, options netlab.VethOptions) {
	r.t.Helper()
	testenv.Check(r.t, netlab.AddVeth(
		netlab.End{Namespace: r.inside, Name: fmt.Sprint("p", number)},
		netlab.End{Namespace: r.outside, Name: fmt.Sprint("h", number)}, options))
}

func (r *rig) add(number uint32, name string) error {
	return r.inside.Do(func() error { return r.AddInterface(number, name) })
}

func (r *rig) host(number int) *netlab.RawSocket {
	r.t.Helper()
	socket, err := r.outside.OpenRaw(fmt.Sprint("h", number))
	testenv.Check(r.t, err)
	r.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func expect(t testing.TB, socket *netlab.RawSocket, want []byte) {
	t.Helper()
	got, err := socket.Receive(20 * time.Second)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %d bytes %.24x (%v), want %d bytes %.24x", len(got), got, err, len(want), want)
	}
}

// crosses checks that a frame of each size passes between two hosts, each way.
func (r *rig) crosses(a, b int, sizes ...int) {
	r.t.Helper()
	hosts := [2]*netlab.RawSocket{r.host(a), r.host(b)}
	for n, size := range sizes {
		for from := range hosts {
			testenv.Check(r.t, hosts[from].Send(numbered(n, size)))
			expect(r.t, hosts[1-from], numbered(n, size))
		}
	}
}
