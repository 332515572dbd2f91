package fastpath

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"pepswitch/dataplane/internal/tap"
)

// A Tap is the program's tap.Source. Its ring exists only until Close, which alone may be called after the Path's.
type Tap struct {
	path   *Path
	slot   *ebpf.Map // holds the ring for the program
	reader *ringbuf.Reader
	record ringbuf.Record
}

// OpenTap makes a Tap that takes nothing yet. There may be one at a time.
func (p *Path) OpenTap() (_ *Tap, err error) {
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: tap.RoomBytes})
	if err != nil {
		return nil, fmt.Errorf("making the BPF ring for a capture: %w", err)
	}
	t := &Tap{path: p}
	if t.reader, err = ringbuf.NewReader(ring); err != nil {
		return nil, errors.Join(fmt.Errorf("mapping the BPF ring for a capture: %w", err), ring.Close())
	}
	if t.slot, err = p.maps[bpfMapTapRing].Clone(); err == nil {
		err = t.slot.Put(uint32(0), ring)
	}
	if err := errors.Join(err, ring.Close()); err != nil {
		t.Close()
		return nil, fmt.Errorf("giving the program its ring for a capture: %w", err)
	}
	return t, nil
}

// SetFilter implements tap.Source.
func (t *Tap) SetFilter(filter tap.Filter) {
	p := t.path
	atomic.StoreUint32(&p.shared.Tap.Port, filter.Port)
	atomic.StoreUint32(&p.shared.Tap.Events, uint32(filter.Events))
}

// Drain implements tap.Source.
func (t *Tap) Drain(take func(*tap.Note, []byte)) uint64 {
	var clock unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &clock) // cannot fail for this clock
	now := time.Now()
	t.reader.SetDeadline(now)
	const addressesSize, ringHeader, noteSize = 12, 8, int(unsafe.Sizeof(bpfTapNote{}))
	// Only what is there now: the program may be quicker than this loop.
	for left := t.reader.AvailableBytes(); left > 0 && t.reader.ReadInto(&t.record) == nil; left -= ringHeader + len(t.record.RawSample) {
		n := (*bpfTapNote)(unsafe.Pointer(&t.record.RawSample[0]))
		frame, length := t.record.RawSample[noteSize:][:n.Copied], int(n.Length)
		if n.Tag != 0 && len(frame) >= addressesSize {
			tag := binary.BigEndian.AppendUint32(nil, n.Tag)
			frame, length = slices.Insert(frame, addressesSize, tag...), length+len(tag)
		}
		take(&tap.Note{
			Time:  now.Add(time.Duration(int64(n.Time) - clock.Nano())),
			Event: tap.Event(n.Event), Port: uint32(n.Port), Reason: dropReasons[n.Why], Length: length,
		}, frame)
	}
	return atomic.SwapUint64(&t.path.shared.Tap.Missed, 0)
}

// Close frees the ring.
func (t *Tap) Close() {
	if t.slot != nil {
		_ = t.slot.Delete(uint32(0)) // it fails only if the ring never got there
		_ = t.slot.Close()
	}
	_ = t.reader.Close()
}
