// Package mactable remembers the port of each host, for NORMAL. The table is plain words of a fixed size, which
// the fast path reads too (normal.h). Only Go learns and forgets; both executors note that a host is still there.
package mactable

import (
	"iter"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"pepswitch/internal/wordhash"
)

const (
	// MaxHosts bounds the table. A full table forgets no host for the sake of another.
	MaxHosts = 32768
	// MaxHostsPerPort leaves room for other ports beside one that sends from countless addresses.
	MaxHostsPerPort = MaxHosts / 4
	// Lifetime is how long a host may be silent.
	Lifetime = 300 * time.Second

	slotBits = 16
	// A host is in one of this many slots, from the one that its hash gives.
	window = 32
)

// Key is an address in a VLAN. It is never zero.
type Key uint64

// KeyOf takes a VLAN id, which is 0 for untagged frames, and ignores the bits above it.
func KeyOf(vlan uint16, address uint64) Key { return Key(1<<63 | uint64(vlan&0xfff)<<48 | address) }

// VLAN returns the VLAN id.
func (k Key) VLAN() uint16 { return uint16(k>>48) & 0xfff }

// Address returns the MAC address.
func (k Key) Address() uint64 { return uint64(k) & (1<<48 - 1) }

// Memory is what the kernel shares.
type Memory struct {
	seed  uint64
	now   atomic.Uint32 // in seconds, as of the last Expire
	_     uint32
	slots [1<<slotBits + window]slot
}

// A slot is filled before it gets its key, so a reader that finds the key again after the port has a true pair.
type slot struct {
	key        atomic.Uint64
	port, seen atomic.Uint32
}

// Table is a table of hosts. Its methods may be called from any goroutine.
type Table struct {
	*Memory
	writing sync.Mutex // a packet only ever tries it
	hosts   atomic.Int32
	byPort  [1 << 16]atomic.Int32
}

// New returns an empty table in memory, which must be zero.
func New(memory *Memory) *Table {
	memory.seed = rand.Uint64()
	return &Table{Memory: memory}
}

func (t *Table) window(key Key) []slot {
	return t.slots[wordhash.Next(t.seed, uint64(key))>>(64-slotBits):][:window]
}

func (t *Table) find(key Key) (found *slot, port uint32) {
	slots := t.window(key)
	for i := range slots {
		if s := &slots[i]; Key(s.key.Load()) == key {
			if port := s.port.Load(); Key(s.key.Load()) == key {
				return s, port
			}
		}
	}
	return nil, 0
}

// Lookup returns the port of a host, or 0.
func (t *Table) Lookup(key Key) uint32 {
	_, port := t.find(key)
	return port
}

// Outcome is what Learn did.
type Outcome uint8

// The outcomes.
const (
	Known Outcome = iota
	Learnt
	Moved
	Full // and the host is now on no port
	Busy // another is writing, so the host's next frame has to tell
)

// Learn notes a frame from a host. It never waits.
func (t *Table) Learn(key Key, port uint32) Outcome {
	s, known := t.find(key)
	switch {
	case known == port:
		if now := t.now.Load(); s.seen.Load() != now {
			s.seen.Store(now)
		}
		return Known
	case s == nil && !t.hasRoom(port):
		return Full
	case !t.writing.TryLock():
		return Busy
	}
	defer t.writing.Unlock()
	outcome := Learnt
	if s, _ = t.find(key); s != nil {
		t.remove(s)
		outcome = Moved
	}
	slots := t.window(key)
	for i := 0; i < len(slots) && t.hasRoom(port); i++ {
		if s := &slots[i]; s.key.Load() == 0 {
			s.port.Store(port)
			s.seen.Store(t.now.Load())
			s.key.Store(uint64(key))
			t.count(port, 1)
			return outcome
		}
	}
	return Full
}

// LOCAL's number and those of real ports differ in their low 16 bits.
func (t *Table) hasRoom(port uint32) bool {
	return t.hosts.Load() < MaxHosts && t.byPort[uint16(port)].Load() < MaxHostsPerPort
}

func (t *Table) count(port uint32, change int32) {
	t.hosts.Add(change)
	t.byPort[uint16(port)].Add(change)
}

func (t *Table) remove(s *slot) {
	s.key.Store(0)
	t.count(s.port.Load(), -1)
}

// Len returns the number of hosts.
func (t *Table) Len() int { return int(t.hosts.Load()) }

// Expire sets the table's clock, and forgets the hosts that have been silent too long. It works once a second at most.
func (t *Table) Expire(now time.Duration) {
	seconds := uint32(now / time.Second)
	if t.now.Swap(seconds) != seconds {
		t.forget(func(s *slot) bool { return t.silence(s) > Lifetime })
	}
}

func (t *Table) silence(s *slot) time.Duration {
	seen := s.seen.Load()
	return time.Duration(max(t.now.Load(), seen)-seen) * time.Second
}

// ForgetPort forgets the hosts on a port.
func (t *Table) ForgetPort(port uint32) {
	t.forget(func(s *slot) bool { return s.port.Load() == port })
}

// forget locks for one host at a time, so that learning goes on meanwhile.
func (t *Table) forget(goes func(*slot) bool) {
	for i := 0; i < len(t.slots) && t.Len() > 0; i++ {
		if s := &t.slots[i]; s.key.Load() != 0 && goes(s) {
			t.writing.Lock()
			if s.key.Load() != 0 && goes(s) {
				t.remove(s)
			}
			t.writing.Unlock()
		}
	}
}

// Host is one entry.
type Host struct {
	Key     Key
	Port    uint32
	Silence time.Duration
}

// All yields the hosts in no order.
func (t *Table) All() iter.Seq[Host] {
	return func(yield func(Host) bool) {
		for i := range t.slots {
			s := &t.slots[i]
			host := Host{Key(s.key.Load()), s.port.Load(), t.silence(s)}
			if host.Key != 0 && Key(s.key.Load()) == host.Key && !yield(host) {
				return
			}
		}
	}
}
