package experiment

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	serverPort = 5201
	// A flow's first bytes are its number, which tells the receiver whose end it sees.
	flowNumberBytes = 8
	firstChunkBytes = 8 << 10
	// chunkBytes is also what must arrive before a receiver wakes, which saves much CPU.
	chunkBytes = 32 << 10
	// otherFiles is the descriptors that the lab, the probe and the spare sockets may take.
	otherFiles = 1000
)

// hostSettings make TCP the same on every machine and for every flow.
var hostSettings = map[string]string{
	"net/ipv4/tcp_congestion_control": "reno",
	"net/ipv4/tcp_no_metrics_save":    "1",
	"net/ipv4/ip_local_port_range":    "10000 65535",
	orphanRetries:                     "15", // as for a socket that is still held
}

const orphanRetries = "net/ipv4/tcp_orphan_retries"

// zeros is the payload. Nothing writes to it.
var zeros [chunkBytes]byte

// traffic sends and receives the flows of one run.
type traffic struct {
	hosts    []lab.Host
	began    time.Time
	lateness []time.Duration // of each start; launch has it until the run ends
	skipped  int             // flows that found no descriptor; likewise
	// held counts the sockets that have a descriptor, and maxFiles is their share of the process's limit.
	held     atomic.Int64
	maxFiles int64

	mutex     sync.Mutex
	flows     []flow
	receiving map[*net.TCPConn]bool
	finished  uint64 // bytes of the connections that are no longer in receiving
}

// start lets the flows arrive until ctx ends. The group gets what goes wrong, other than in the network.
func (t *traffic) start(ctx context.Context, group *errgroup.Group, namespaces []*netlab.Namespace) error {
	t.receiving = map[*net.TCPConn]bool{}
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	limit := int64(min(files.Cur, math.MaxInt32))
	t.maxFiles = max(limit-otherFiles, limit/2)
	var listeners []net.Listener
	for i, ns := range namespaces {
		for name, value := range hostSettings {
			if err := ns.Sysctl(name, value); err != nil {
				return err
			}
		}
		listener, err := ns.Listen("tcp4", netip.AddrPortFrom(t.hosts[i].IPv4, serverPort).String())
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		listeners = append(listeners, listener)
		group.Go(func() error {
			<-ctx.Done()
			return ns.Sysctl(orphanRetries, "1") // those that were let go end at their next timeout
		})
	}
	t.began = time.Now()
	for _, listener := range listeners {
		group.Go(func() error { return explainLimit(t.accept(ctx, group, listener)) })
	}
	group.Go(func() error { return explainLimit(t.launch(ctx, group, namespaces)) })
	return nil
}

func explainLimit(err error) error {
	if errors.Is(err, unix.EMFILE) {
		return fmt.Errorf("%w: each unfinished flow holds one or two, so raise `ulimit -n`, or lower --load or --duration", err)
	}
	return err
}

// launch starts each flow on time.
func (t *traffic) launch(ctx context.Context, group *errgroup.Group, namespaces []*netlab.Namespace) error {
	supplies := make([]socketSupply, len(namespaces))
	for i, ns := range namespaces {
		supplies[i].ns = ns
		defer supplies[i].close()
	}
	for number := range t.flows {
		flow := &t.flows[number]
		if wait := flow.start - time.Since(t.began); wait > 0 {
			select {
			case <-ctx.Done():
			case <-time.After(wait):
			}
		}
		if ctx.Err() != nil {
			return nil
		}
		if t.held.Load() > t.maxFiles-t.maxFiles/8 { // the rest is for receivers yet to come
			t.skipped++
			continue
		}
		socket, err := supplies[flow.from].connect(t.hosts[flow.to].IPv4)
		if err != nil {
			return fmt.Errorf("start a flow from %s: %w", t.hosts[flow.from].Name, err)
		}
		t.lateness = append(t.lateness, time.Since(t.began)-flow.start)
		t.held.Add(1)
		group.Go(func() error {
			defer t.held.Add(-1)
			defer socket.Close()
			defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
			_ = t.send(socket, number, flow.bytes) // a flow that fails is one that never finishes
			return nil
		})
	}
	return nil
}

// send returns when the receiver has closed its side, or sooner if descriptors are short.
func (t *traffic) send(socket *os.File, number int, bytes int64) error {
	chunk := make([]byte, max(min(bytes, firstChunkBytes), flowNumberBytes))
	binary.BigEndian.PutUint64(chunk, uint64(number))
	for bytes > 0 {
		if _, err := socket.Write(chunk); err != nil {
			return err
		}
		bytes -= int64(len(chunk))
		chunk = zeros[:max(min(bytes, chunkBytes), 0)]
	}
	if t.held.Load() > t.maxFiles/8 {
		// Closing then leaves the kernel to deliver the rest.
		return control(socket, func(fd int) error { return unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{}) })
	}
	if err := control(socket, func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) }); err != nil {
		return err
	}
	_, err := socket.Read(make([]byte, 1))
	return err
}

func (t *traffic) accept(ctx context.Context, group *errgroup.Group, listener net.Listener) error {
	for {
		for t.held.Load() >= t.maxFiles && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond) // the connections wait in the kernel
		}
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			return err
		}
		t.held.Add(1)
		group.Go(func() error {
			defer t.held.Add(-1)
			t.receive(ctx, conn.(*net.TCPConn))
			return nil
		})
	}
}

func (t *traffic) receive(ctx context.Context, conn *net.TCPConn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() {
		_ = conn.SetLinger(0)
		_ = conn.Close()
	})()
	t.mutex.Lock()
	t.receiving[conn] = true
	t.mutex.Unlock()

	number, bytes, err := readFlow(conn)

	t.mutex.Lock()
	defer t.mutex.Unlock()
	delete(t.receiving, conn)
	t.finished += uint64(bytes)
	if err == nil && number < uint64(len(t.flows)) && bytes == t.flows[number].bytes {
		t.flows[number].end = time.Since(t.began)
	}
}

func readFlow(conn *net.TCPConn) (number uint64, bytes int64, err error) {
	err = control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVLOWAT, chunkBytes) })
	if err != nil {
		return 0, 0, err
	}
	if err := binary.Read(conn, binary.BigEndian, &number); err != nil {
		return 0, 0, err
	}
	bytes, err = io.Copy(io.Discard, conn)
	return number, flowNumberBytes + bytes, err
}

// delivered returns the payload that has reached the receivers in order, whether they have read it or not.
func (t *traffic) delivered() uint64 {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	bytes := t.finished
	for conn := range t.receiving {
		// This fails only once the run has ended.
		_ = control(conn, func(fd int) error {
			info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
			if err == nil {
				bytes += info.Bytes_received
			}
			return err
		})
	}
	return bytes
}

func control(socket syscall.Conn, do func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var doErr error
	err = raw.Control(func(fd uintptr) { doErr = do(int(fd)) })
	return errors.Join(err, doErr)
}
