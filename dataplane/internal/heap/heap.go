// Package heap is memory that Go and the fast path both read, and in which things refer to
// each other by number. It grows by segments and never moves. One goroutine at a time allocates; any may read.
package heap

import (
	"math/bits"
	"unsafe"
)

// Ref is the number of a word. 0 is none.
type Ref uint32

const (
	// SegmentWords is the size of a segment. Nothing smaller lies across two.
	SegmentWords = 1 << 18
	// PageWords is the size of the root, which is the first page. Whatever is as large is aligned to it.
	PageWords = 512

	maxSegments = 1 << 32 / SegmentWords
	// Sizes up to this are rounded to an even number of words, and larger ones to a power of two.
	smallWords = 64
)

// Segment is a part of a heap.
type Segment [SegmentWords]uint64

// Heap is a heap.
type Heap struct {
	segments [maxSegments]*Segment
	count    int
	share    func(number int) *Segment

	next, end int // of the run that is being handed out
	free      map[int][]Ref
	retired   []block
}

type block struct {
	at    Ref
	words int
}

// New returns a heap. share, which may be nil, provides zeroed segments for as long as it does not return nil.
func New(share func(number int) *Segment) *Heap {
	h := &Heap{share: share, free: map[int][]Ref{}}
	h.Alloc(PageWords)
	return h
}

// At returns the value that begins at a word.
func At[T comparable](h *Heap, at Ref) *T {
	return (*T)(unsafe.Pointer(&h.segments[at/SegmentWords][at%SegmentWords]))
}

// Slice returns the values that begin at a word, within one segment.
func Slice[T comparable](h *Heap, at Ref, count int) []T {
	if count == 0 {
		return nil
	}
	return unsafe.Slice(At[T](h, at), count)
}

// Words returns the size of count values.
func Words[T comparable](count int) int { return (count*int(unsafe.Sizeof(*new(T))) + 7) / 8 }

func roundUp(words int) int {
	if words <= smallWords {
		return (words + 1) &^ 1
	}
	return 1 << bits.Len(uint(words-1))
}

// Alloc returns zeroed words.
func (h *Heap) Alloc(words int) Ref {
	words = roundUp(words)
	if free := h.free[words]; len(free) > 0 {
		at := free[len(free)-1]
		h.free[words] = free[:len(free)-1]
		for done := 0; done < words; done += SegmentWords {
			clear(Slice[uint64](h, at+Ref(done), min(words, SegmentWords)))
		}
		return at
	}
	if words >= SegmentWords {
		return Ref(h.grow(words / SegmentWords))
	}
	if words >= PageWords {
		h.next = (h.next + PageWords - 1) &^ (PageWords - 1)
	}
	if h.next+words > h.end {
		h.next = h.grow(1)
		h.end = h.next + SegmentWords
	}
	h.next += words
	return Ref(h.next - words)
}

// grow adds segments, and returns their first word.
func (h *Heap) grow(segments int) int {
	first := h.count * SegmentWords
	for range segments {
		var segment *Segment
		if h.share != nil {
			segment = h.share(h.count)
		}
		if segment == nil {
			segment, h.share = new(Segment), nil
		}
		h.segments[h.count] = segment
		h.count++
	}
	return first
}

// Retire gives back words that a reader may still be using.
func (h *Heap) Retire(at Ref, words int) { h.retired = append(h.retired, block{at, roundUp(words)}) }

// Retired returns how many blocks wait for Reclaim.
func (h *Heap) Retired() int { return len(h.retired) }

// Reclaim frees the first blocks that wait, which no reader can have any longer.
func (h *Heap) Reclaim(blocks int) {
	for _, b := range h.retired[:blocks] {
		h.free[b.words] = append(h.free[b.words], b.at)
	}
	h.retired = append([]block(nil), h.retired[blocks:]...)
}

// Size returns the bytes that the heap has taken.
func (h *Heap) Size() int { return h.count * SegmentWords * 8 }
