package openflow

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"
)

// ErrTooLong reports a message that does not fit the 16-bit length of OpenFlow.
var ErrTooLong = errors.New("openflow: message is longer than 65535 bytes")

// A wire walks over the fields of a message, in either direction. Each layout
// is therefore written once, and encoding cannot disagree with decoding.
// Encoding never writes to the message. After the first error every step does nothing.
type wire struct {
	buf      []byte
	pos      int       // decoding: the next byte; buf ends where the current section does
	badLen   ErrorCode // what a wrong length in the current section is reported as
	err      error
	xid      uint32
	decoding bool
	v10      bool
}

func (w *wire) fail(err error) {
	if w.err == nil {
		w.err = err
	}
}

func (w *wire) offset() int {
	if w.decoding {
		return w.pos
	}
	return len(w.buf)
}

// more reports whether the section being decoded has bytes left.
func (w *wire) more() bool { return w.err == nil && w.pos < len(w.buf) }

// take consumes n bytes, or fails and returns nil.
func (w *wire) take(n int) []byte {
	if w.err != nil || n > len(w.buf)-w.pos {
		w.fail(w.badLen)
		return nil
	}
	w.pos += n
	return w.buf[w.pos-n : w.pos]
}

func u8[T ~uint8](w *wire, p *T) {
	if !w.decoding {
		w.buf = append(w.buf, uint8(*p))
	} else if b := w.take(1); b != nil {
		*p = T(b[0])
	}
}

func u16[T ~uint16](w *wire, p *T) {
	if !w.decoding {
		w.buf = binary.BigEndian.AppendUint16(w.buf, uint16(*p))
	} else if b := w.take(2); b != nil {
		*p = T(binary.BigEndian.Uint16(b))
	}
}

func u32[T ~uint32](w *wire, p *T) {
	if !w.decoding {
		w.buf = binary.BigEndian.AppendUint32(w.buf, uint32(*p))
	} else if b := w.take(4); b != nil {
		*p = T(binary.BigEndian.Uint32(b))
	}
}

func u64(w *wire, fields ...*uint64) {
	for _, p := range fields {
		if !w.decoding {
			w.buf = binary.BigEndian.AppendUint64(w.buf, *p)
		} else if b := w.take(8); b != nil {
			*p = binary.BigEndian.Uint64(b)
		}
	}
}

// narrow walks a number that takes only size bytes on the wire.
func narrow[T ~uint8 | ~uint16 | ~uint32 | ~uint64](w *wire, p *T, size int) {
	if w.decoding {
		var n uint64
		for _, b := range w.take(size) {
			n = n<<8 | uint64(b)
		}
		*p = T(n)
		return
	}
	if size < 8 && uint64(*p)>>(8*size) != 0 {
		w.fail(errTooWide)
	}
	for i := size - 1; i >= 0; i-- {
		w.buf = append(w.buf, byte(uint64(*p)>>(8*i)))
	}
}

var errTooWide = errors.New("a value is too wide for its field")

func (w *wire) pad(n int) {
	if w.decoding {
		w.take(n)
	} else {
		w.buf = append(w.buf, make([]byte, n)...)
	}
}

// align pads what began at start to a multiple of eight bytes.
func (w *wire) align(start int) { w.pad(-(w.offset() - start) & 7) }

// array walks bytes of a fixed number.
func (w *wire) array(b []byte) {
	if w.decoding {
		copy(b, w.take(len(b)))
	} else {
		w.buf = append(w.buf, b...)
	}
}

// rest walks all the bytes that remain in the section.
func (w *wire) rest(p *[]byte) {
	if !w.decoding {
		w.buf = append(w.buf, *p...)
	} else if w.more() {
		*p = bytes.Clone(w.take(len(w.buf) - w.pos))
	}
}

// text walks a string in a field of size bytes. One that is too long is cut to leave room for the NUL.
func (w *wire) text(p *string, size int) {
	if w.decoding {
		b, _, _ := bytes.Cut(w.take(size), []byte{0})
		*p = string(b[:min(len(b), size-1)])
		return
	}
	s := (*p)[:min(len(*p), size-1)]
	w.buf = append(w.buf, s...)
	w.pad(size - len(s))
}

// duration walks seconds and nanoseconds.
func (w *wire) duration(p *time.Duration) {
	sec, nsec := uint32(*p/time.Second), uint32(*p%time.Second)
	u32(w, &sec)
	u32(w, &nsec)
	if w.decoding {
		*p = time.Duration(sec)*time.Second + min(time.Duration(nsec), time.Second-1) // more could overflow the seconds
	}
}

// list walks the elements that fill the rest of the section.
func list[S ~[]E, E any](w *wire, p *S, walk func(*E, *wire)) {
	if !w.decoding {
		for i := range *p {
			walk(&(*p)[i], w)
		}
		return
	}
	for w.more() {
		if *p == nil {
			*p = make(S, 0, min(4, (len(w.buf)-w.pos+7)/8))
		}
		var zero E
		*p = append(*p, zero)
		walk(&(*p)[len(*p)-1], w)
	}
}

// A length is a 16-bit length field that has been passed.
type length struct {
	at    int
	value uint16
}

func (w *wire) length() length {
	l := length{at: w.offset()}
	u16(w, &l.value)
	return l
}

// A section is the run of bytes that a length field measures.
type section struct {
	field       length
	start       int
	outerEnd    int
	outerBadLen ErrorCode
}

// open begins the section that l measures from start. A wrong length in it is reported as badLen.
func (w *wire) open(l length, start int, badLen ErrorCode) section {
	s := section{field: l, start: start, outerEnd: len(w.buf), outerBadLen: w.badLen}
	if w.decoding {
		w.badLen = badLen
		if end := start + int(l.value); end < w.pos || end > len(w.buf) {
			w.fail(badLen)
		} else {
			w.buf = w.buf[:end]
		}
	}
	return s
}

// close ends a section: it writes its length, or checks that all of it was read.
func (w *wire) close(s section) {
	if w.decoding {
		if w.more() {
			w.fail(w.badLen)
		}
		w.buf, w.badLen = w.buf[:s.outerEnd], s.outerBadLen
		return
	}
	n := len(w.buf) - s.start
	if n > math.MaxUint16 {
		w.fail(ErrTooLong)
	}
	binary.BigEndian.PutUint16(w.buf[s.field.at:], uint16(n))
}

// record opens a section whose length field comes first.
func (w *wire) record(badLen ErrorCode) section {
	start := w.offset()
	return w.open(w.length(), start, badLen)
}

// tlv walks a type and opens the section of the length that follows it.
func tlv[T ~uint16](w *wire, typ *T, badLen ErrorCode) section {
	start := w.offset()
	if w.decoding && len(w.buf)-start < 4 {
		w.fail(badLen)
	}
	u16(w, typ)
	return w.open(w.length(), start, badLen)
}

// closeAligned closes a section whose length must be a multiple of eight.
func (w *wire) closeAligned(s section) {
	if (w.offset()-s.start)%8 != 0 {
		if w.decoding {
			w.fail(w.badLen)
		}
		w.align(s.start)
	}
	w.close(s)
}
