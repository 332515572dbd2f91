package flowtable

import (
	"math/bits"
	"slices"
	"sync/atomic"

	"pepswitch/flowtable/internal/cow"
)

const blockTuples = 64

// tupleBlock is up to 64 tuples, with filters that tell which are worth a probe.
// Each set of tuples is one word, with a bit for each.
type tupleBlock struct {
	live    uint64 // the tuples that have rules
	filters []byteFilter
	tuples  [blockTuples]*tuple
	owner   cow.Owner
}

// byteFilter gives the tuples that could match a packet, going by one byte of its Header.
type byteFilter struct {
	// accepting is the one thing that snapshots share and a writer changes. Bits
	// are only ever set, and a needless one costs a probe but changes no result.
	accepting *[256]atomic.Uint64
	ignoring  uint64 // the tuples whose masks leave the byte out
	offset    uint8
}

// Up to this many tuples, probing them all is as fast as filtering.
const maxUnfiltered = 2

func (b *tupleBlock) candidates(h *Header) uint64 {
	set := b.live
	if bits.OnesCount64(set) <= maxUnfiltered {
		return set
	}
	bytes := h.bytes()
	for _, f := range b.filters {
		set &= f.accepting[bytes[f.offset%headerBytes]].Load() | f.ignoring
	}
	return set
}

func (b *tupleBlock) add(index int, t *tuple) {
	b.tuples[index] = t
	b.filters = slices.Clone(b.filters)
	for offset, mask := range t.mask.bytes() {
		if mask == 0 {
			continue
		}
		i := slices.IndexFunc(b.filters, func(f byteFilter) bool { return int(f.offset) == offset })
		if i < 0 {
			i = len(b.filters)
			b.filters = append(b.filters, byteFilter{new([256]atomic.Uint64), 1<<64 - 1, uint8(offset)})
		}
		b.filters[i].ignoring &^= 1 << index
	}
}

// mark lets the packets that m selects through to the tuple with this bit.
func (b *tupleBlock) mark(bit uint64, m *Match) {
	for _, f := range b.filters {
		if f.ignoring&bit != 0 {
			continue
		}
		value, free := m.value.bytes()[f.offset], ^m.mask.bytes()[f.offset]
		for subset := free; ; subset = (subset - 1) & free {
			if set := &f.accepting[value|subset]; set.Load()&bit == 0 {
				set.Or(bit)
			}
			if subset == 0 {
				break
			}
		}
	}
}
