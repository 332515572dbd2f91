package forwarder

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"pepswitch/bench/internal/machine"
	"pepswitch/dataplane/afxdp"
)

// bareChunks is the fewest, so the kindest to the cache, that hold a batch being sent and the same
// frames coming back.
const bareChunks = 512

// bareAFXDP polls without rest, sends all that it has in one system call, and never looks at a frame.
type bareAFXDP struct {
	bare
	pipes   []pipe
	paused  atomic.Bool
	workers errgroup.Group
}

// pipe is one queue's way through: two sockets on the same memory.
type pipe struct {
	cpu     int
	in, out *afxdp.Socket
}

type umem []byte

func (u umem) Close() error { return unix.Munmap(u) }

func startBareAFXDP(config Config) (Forwarder, error) {
	in, out, err := config.indexes()
	if err != nil {
		return nil, err
	}
	b := new(bareAFXDP)
	err = config.Namespace.Do(func() error {
		var sockets []int
		for queue, cpu := range config.CPUs {
			p, err := b.openPipe(in, out, queue)
			if err != nil {
				return err
			}
			p.cpu = cpu
			b.pipes, sockets = append(b.pipes, p), append(sockets, p.in.FD())
		}
		return b.redirect(in, ebpf.XSKMap, sockets)
	})
	if err != nil {
		b.Close()
		return nil, fmt.Errorf("start the bare AF_XDP forwarder: %w", err)
	}
	return b, b.Resume()
}

func (b *bareAFXDP) openPipe(in, out, queue int) (p pipe, err error) {
	memory, err := unix.Mmap(-1, 0, bareChunks*afxdp.ChunkSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return p, err
	}
	b.resources = append(b.resources, umem(memory))
	open := func(ifindex int) (*afxdp.Socket, error) {
		socket, err := afxdp.Open(afxdp.Config{Ifindex: ifindex, Queue: queue, UMEM: memory, RingSize: bareChunks})
		if err == nil {
			b.resources = append(b.resources, socket)
		}
		return socket, err
	}
	var inErr, outErr error
	p.in, inErr = open(in)
	p.out, outErr = open(out)
	if err := errors.Join(inErr, outErr); err != nil {
		return p, err
	}
	for chunk := range uint64(bareChunks) {
		p.in.Fill([]uint64{chunk * afxdp.ChunkSize})
	}
	return p, nil
}

func (b *bareAFXDP) Resume() error {
	b.paused.Store(false)
	for _, p := range b.pipes {
		b.workers.Go(func() error {
			return machine.OnCPU(p.cpu, func() error {
				p.forward(&b.paused)
				return nil
			})
		})
	}
	return nil
}

func (b *bareAFXDP) Pause() error {
	b.paused.Store(true)
	return b.workers.Wait()
}

func (b *bareAFXDP) Close() {
	_ = b.Pause()
	b.bare.Close()
}

// forward counts nothing: the rig notices any frame that is lost.
func (p pipe) forward(paused *atomic.Bool) {
	var frames [bareChunks]afxdp.Desc
	var chunks [bareChunks]uint64
	for !paused.Load() {
		p.out.Send(frames[:p.in.Receive(frames[:])])
		p.out.Flush()
		p.in.Fill(chunks[:p.out.Completed(chunks[:])])
	}
}
