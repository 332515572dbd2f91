// Package afxdp is a small AF_XDP socket for Linux 5.9 and later.
//
// The caller owns the packet memory (the UMEM) and names its chunks by offset.
// Sockets that are given the same memory can pass frames to each other without
// a copy. Each registers the memory for itself, where XDP_SHARED_UMEM would tie
// it to the mode of the first socket and to the life of that one's interface.
//
// One goroutine at a time may use the receiving methods (Fill, Receive,
// Readable), and one the sending ones (Room, Send, Flush, Completed). None of
// them blocks or allocates.
package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// ChunkSize is the size of each buffer in the UMEM. The kernel puts a received
// frame Headroom bytes into it.
const ChunkSize = 2048

// Headroom is the kernel's own, which ends at a cache line, and room to push one label within the frame's first line.
const Headroom = unix.XDP_PACKET_HEADROOM + labelRoom

const labelRoom = 4

// PageChunkSize is the size of each buffer under Config.PageChunks.
const PageChunkSize = 4096

// Desc is a frame in the UMEM, or with unix.XDP_PKT_CONTD in Options a part of
// one that goes on in the next Desc.
type Desc = unix.XDPDesc

// Config describes a socket.
type Config struct {
	Ifindex, Queue int
	// UMEM must start on a page boundary outside the Go heap.
	UMEM []byte
	// RingSize is a power of two, at least 32.
	RingSize int
	// ZeroCopy and MultiBuffer are demands: Open fails if they cannot be met.
	ZeroCopy, MultiBuffer bool
	// PageChunks cuts the UMEM into chunks of PageChunkSize, with no headroom but the kernel's. Zero-copy needs
	// it: ixgbe rounds a chunk's room down to whole kilobytes, ice and i40e round it up to 128 bytes, and they
	// chain five chunks at most.
	PageChunks bool
	// ReceiveRingSize, if not 0, replaces RingSize for the receive ring. A zero-copy NIC that runs out of chunks
	// drops frames unseen, so Dropped counts an overflow only if this ring is shorter than the chunks lent.
	ReceiveRingSize int
}

// HasMultiBuffer reports whether the kernel has multi-buffer sockets, which came in Linux 6.6.
func HasMultiBuffer() bool {
	fd, err := newDescriptor()
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	// The kernel checks the flags before it looks for the interface.
	return errors.Is(unix.Bind(fd, &unix.SockaddrXDP{Flags: unix.XDP_USE_SG}), unix.ENODEV)
}

// Socket is bound to one queue of an interface.
type Socket struct {
	// There is a descriptor for each direction. On a single one, poll would
	// also transmit and hide the errors, and reading the statistics would take
	// the kernel's transmit lock.
	rxFD, txFD int
	zeroCopy   bool

	fill ring[uint64]
	rx   ring[Desc]
	_    [128]byte // the directions may run on different CPUs
	sender
}

// Open makes and binds a socket. Errors wrap the kernel's number; EBUSY also
// occurs for a moment after the queue's previous socket was closed.
func Open(config Config) (*Socket, error) {
	s := &Socket{rxFD: -1, txFD: -1, zeroCopy: config.ZeroCopy}
	err := s.openReceiver(config)
	if err == nil {
		err = s.openSender(config)
	}
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func newDescriptor() (int, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("create an AF_XDP socket: %w", err)
	}
	return fd, nil
}

func (s *Socket) openReceiver(config Config) (err error) {
	if s.rxFD, err = newDescriptor(); err != nil {
		return err
	}
	if err := registerUMEM(s.rxFD, config.UMEM, config.PageChunks); err != nil {
		return fmt.Errorf("register the UMEM: %w", err)
	}
	offsets, err := getOption[unix.XDPMmapOffsets](s.rxFD, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return fmt.Errorf("read the ring layout: %w", err)
	}
	if err := errors.Join(
		s.fill.open(s.rxFD, unix.XDP_UMEM_FILL_RING, unix.XDP_UMEM_PGOFF_FILL_RING, offsets.Fr, config.RingSize),
		s.completion.open(s.rxFD, unix.XDP_UMEM_COMPLETION_RING, unix.XDP_UMEM_PGOFF_COMPLETION_RING, offsets.Cr, config.RingSize),
		s.rx.open(s.rxFD, unix.XDP_RX_RING, unix.XDP_PGOFF_RX_RING, offsets.Rx, cmp.Or(config.ReceiveRingSize, config.RingSize)),
	); err != nil {
		return err
	}
	var flags uint16 = unix.XDP_USE_NEED_WAKEUP | unix.XDP_COPY
	if config.ZeroCopy {
		flags = unix.XDP_USE_NEED_WAKEUP | unix.XDP_ZEROCOPY
	}
	if config.MultiBuffer {
		flags |= unix.XDP_USE_SG
	}
	return bind(s.rxFD, config, flags, 0)
}

func (s *Socket) openSender(config Config) (err error) {
	if s.txFD, err = newDescriptor(); err != nil {
		return err
	}
	offsets, err := getOption[unix.XDPMmapOffsets](s.txFD, unix.XDP_MMAP_OFFSETS)
	if err != nil {
		return fmt.Errorf("read the ring layout: %w", err)
	}
	if err := s.tx.open(s.txFD, unix.XDP_TX_RING, unix.XDP_PGOFF_TX_RING, offsets.Tx, config.RingSize); err != nil {
		return err
	}
	s.withdrawn = make([]uint64, 0, config.RingSize)
	// Linux 6.17 and later can send a whole ring in one call.
	s.wholeRing = unix.SetsockoptInt(s.txFD, unix.SOL_XDP, unix.XDP_MAX_TX_SKB_BUDGET, config.RingSize) == nil
	// Copy mode charges frames to the socket until they are freed, which behind
	// a shaper takes a while. Without CAP_NET_ADMIN the default stays.
	_ = unix.SetsockoptInt(s.txFD, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, config.RingSize*2*ChunkSize)
	return bind(s.txFD, config, unix.XDP_SHARED_UMEM, s.rxFD)
}

func bind(fd int, config Config, flags uint16, shared int) error {
	address := &unix.SockaddrXDP{Flags: flags, Ifindex: uint32(config.Ifindex), QueueID: uint32(config.Queue), SharedUmemFD: uint32(shared)}
	if err := unix.Bind(fd, address); err != nil {
		return fmt.Errorf("bind an AF_XDP socket to queue %d: %w", config.Queue, err)
	}
	return nil
}

// Close releases the socket. A zero-copy driver may use its chunks for a
// moment longer.
func (s *Socket) Close() error {
	err := errors.Join(s.fill.close(), s.rx.close(), s.tx.close(), s.completion.close())
	// Each close waits for an RCU grace period, and they can share one.
	var closing sync.WaitGroup
	var errs [2]error
	for i, fd := range []int{s.rxFD, s.txFD} {
		if fd >= 0 {
			closing.Go(func() { errs[i] = unix.Close(fd) })
		}
	}
	closing.Wait()
	s.rxFD, s.txFD = -1, -1
	return errors.Join(err, errs[0], errs[1])
}

// FD is the descriptor to put in an XSKMAP, and to poll for frames.
func (s *Socket) FD() int { return s.rxFD }

// Dropped returns how many frames the kernel has discarded because the socket
// had no chunk or no room for them. It may be called from any goroutine.
func (s *Socket) Dropped() (uint64, error) {
	stats, err := getOption[unix.XDPStatistics](s.rxFD, unix.XDP_STATISTICS)
	return stats.Rx_dropped + stats.Rx_ring_full, err
}

// Fill lends chunks to the kernel to receive into. At most RingSize may be
// lent and not yet received.
func (s *Socket) Fill(chunks []uint64) {
	if len(chunks) > 0 {
		s.fill.write(chunks)
		s.fill.publish()
	}
	if s.zeroCopy && s.fill.needsWakeup() {
		// It fails only on an interface that is down, where there is nothing to wake.
		_ = kick(unix.SYS_RECVFROM, s.rxFD)
	}
}

// Readable reports whether Receive would find something.
func (s *Socket) Readable() bool { return s.rx.available() > 0 }

// Receive takes waiting descriptors and returns their number.
func (s *Socket) Receive(into []Desc) int { return s.rx.read(into) }
