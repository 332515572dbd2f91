package experiment

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/lab"
	"pepswitch/internal/netlab"
)

const (
	// otherFiles is the descriptors that the lab, the probe and the spare sockets may take.
	otherFiles = 1000
	// longestWait is how soon an idle run notices that it has ended.
	longestWait = 50 * time.Millisecond
)

// An endpoint is one of a run's sockets.
type endpoint interface {
	// advance does what the socket is ready for, and reports whether it can be closed.
	advance(t *traffic, fd int) (done bool, err error)
}

// traffic sends and receives the flows of one run. One goroutine serves all sockets, since one
// for each would take a tenth of a small machine from the switches.
type traffic struct {
	hosts    []*host
	poller   int
	maxFiles int
	began    time.Time

	mutex     sync.Mutex
	flows     []flow
	endpoints map[int]endpoint // by descriptor
	lateness  []time.Duration  // of each start
	skipped   int              // flows that found no descriptor
	// promised counts the descriptors that flows hold, and those that their receivers will.
	promised  int
	bytesRead map[[2]int]uint64 // by sending and receiving host
}

func newTraffic(flows []flow, hosts []lab.Host, namespaces []*netlab.Namespace) (t *traffic, err error) {
	var files unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &files); err != nil {
		return nil, err
	}
	limit := int(min(files.Cur, math.MaxInt32))
	t = &traffic{flows: flows, maxFiles: max(limit-otherFiles, limit/2), endpoints: map[int]endpoint{}, bytesRead: map[[2]int]uint64{}}
	if t.poller, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, err
	}
	for i, ns := range namespaces {
		t.hosts = append(t.hosts, &host{Host: hosts[i], ns: ns})
		if err := t.listenOn(i); err != nil {
			t.close()
			return nil, fmt.Errorf("host %s: %w", hosts[i].Name, err)
		}
	}
	return t, nil
}

func (t *traffic) listenOn(index int) error {
	h := t.hosts[index]
	if err := h.configure(); err != nil {
		return err
	}
	fd, err := h.listen()
	if err != nil {
		return err
	}
	return t.watch(fd, unix.EPOLLIN, listener{index})
}

// watch takes ownership of fd.
func (t *traffic) watch(fd int, events uint32, e endpoint) error {
	t.endpoints[fd] = e
	return unix.EpollCtl(t.poller, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (t *traffic) close() {
	for fd := range t.endpoints {
		abort(fd)
	}
	for _, h := range t.hosts {
		h.close()
	}
	_ = unix.Close(t.poller)
}

// run lets the flows arrive, counting from t.began, until ctx ends. It returns what goes wrong other than in the network.
func (t *traffic) run(ctx context.Context) error {
	events := make([]unix.EpollEvent, 64)
	for next := 0; ctx.Err() == nil; {
		wait := longestWait
		if next < len(t.flows) {
			wait = min(max(t.flows[next].start-time.Since(t.began), 0), wait)
		}
		n, err := unix.EpollWait(t.poller, events, int((wait+time.Millisecond-1)/time.Millisecond))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		if next, err = t.step(next, events[:max(n, 0)]); err != nil {
			return err
		}
	}
	return nil
}

// step serves the sockets that are ready, starts the flows that are due, and returns the first that is not.
func (t *traffic) step(next int, ready []unix.EpollEvent) (int, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	for _, event := range ready {
		fd := int(event.Fd)
		done, err := t.endpoints[fd].advance(t, fd)
		if err != nil {
			return 0, err
		}
		if done {
			delete(t.endpoints, fd)
			t.promised--
			_ = unix.Close(fd)
		}
	}
	for ; next < len(t.flows) && t.flows[next].start <= time.Since(t.began); next++ {
		if err := t.launch(next); err != nil {
			return 0, err
		}
	}
	return next, nil
}

func (t *traffic) launch(number int) error {
	if t.promised+2 > t.maxFiles {
		t.skipped++
		return nil
	}
	flow := t.flows[number]
	fd, err := t.hosts[flow.from].connect(t.hosts[flow.to].IPv4)
	if err != nil {
		return fmt.Errorf("start a flow from %s: %w", t.hosts[flow.from].Name, err)
	}
	t.promised += 2
	t.lateness = append(t.lateness, time.Since(t.began)-flow.start)
	return t.watch(fd, unix.EPOLLOUT, &sender{number: number})
}

// delivered returns the payload that has reached the receivers in order, whether they have read it or not.
func (t *traffic) delivered() (map[[2]int]uint64, error) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	bytes := maps.Clone(t.bytesRead)
	for fd, e := range t.endpoints {
		if r, receives := e.(*receiver); receives {
			unread, err := unix.IoctlGetUint32(fd, unix.SIOCINQ)
			if err != nil {
				return nil, fmt.Errorf("ask a receiver what it holds: %w", err)
			}
			bytes[r.pair] += uint64(unread)
		}
	}
	return bytes, nil
}
