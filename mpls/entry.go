// Package mpls reads and edits the MPLS label stacks of RFC 3032 in place.
//
// An [Entry] is one element of a stack. [Push] and [Pop] add and remove the
// top entry of an Ethernet frame by moving the link header, so their cost does
// not depend on the frame's size. Nothing allocates. Like encoding/binary, the
// functions panic on a slice that is too short; [Depth] checks a stack that
// came from the network.
package mpls

import (
	"encoding/binary"
	"fmt"
)

// The Ethernet types of labelled frames.
const (
	EthTypeUnicast   = 0x8847
	EthTypeMulticast = 0x8848
)

const (
	// EntrySize is the size of an Entry on the wire, in bytes.
	EntrySize = 4
	// MinLabel is the first label for ordinary use. Lower ones have special meanings.
	MinLabel = 16
	// MaxLabel is the largest label.
	MaxLabel = 1<<20 - 1
)

const (
	labelShift = 12
	tcShift    = 9
	tcMask     = 7 << tcShift
	bottomBit  = 1 << 8
	ttlMask    = 0xff
)

// IsEthType reports whether a label stack follows this Ethernet type.
func IsEthType(ethType uint16) bool {
	return ethType == EthTypeUnicast || ethType == EthTypeMulticast
}

// Entry is a label stack entry: a label, a traffic class, the bottom-of-stack bit and a TTL.
type Entry uint32

// NewEntry returns an entry whose traffic class and bottom bit are zero.
// It keeps the low 20 bits of label.
func NewEntry(label uint32, ttl uint8) Entry { return Entry(label<<labelShift | uint32(ttl)) }

// Top returns the first entry of stack.
func Top(stack []byte) Entry { return Entry(binary.BigEndian.Uint32(stack)) }

// Put makes e the first entry of stack, in place of the one that is there.
func (e Entry) Put(stack []byte) { binary.BigEndian.PutUint32(stack, uint32(e)) }

// Label returns the 20-bit label.
func (e Entry) Label() uint32 { return uint32(e >> labelShift) }

// TC returns the 3-bit traffic class.
func (e Entry) TC() uint8 { return uint8(e & tcMask >> tcShift) }

// Bottom reports whether e is the last entry of its stack.
func (e Entry) Bottom() bool { return e&bottomBit != 0 }

// TTL returns the time to live.
func (e Entry) TTL() uint8 { return uint8(e) }

// WithLabel returns e with the low 20 bits of label as its label.
func (e Entry) WithLabel(label uint32) Entry { return e&(1<<labelShift-1) | Entry(label<<labelShift) }

// WithTC returns e with the low 3 bits of tc as its traffic class.
func (e Entry) WithTC(tc uint8) Entry { return e&^tcMask | Entry(tc)<<tcShift&tcMask }

// WithBottom returns e with its bottom-of-stack bit set or cleared.
func (e Entry) WithBottom(bottom bool) Entry {
	if bottom {
		return e | bottomBit
	}
	return e &^ bottomBit
}

// WithTTL returns e with another time to live.
func (e Entry) WithTTL(ttl uint8) Entry { return e&^ttlMask | Entry(ttl) }

// String returns the four fields, as in "label=100 tc=0 bottom=true ttl=64".
func (e Entry) String() string {
	return fmt.Sprintf("label=%d tc=%d bottom=%t ttl=%d", e.Label(), e.TC(), e.Bottom(), e.TTL())
}
