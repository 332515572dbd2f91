package mpls

import "encoding/binary"

const (
	// plainHeader is the length of an Ethernet header without VLAN tags.
	plainHeader = 14
	ethTypeSize = 2
)

// Depth returns the number of entries in the stack that begins b.
// It returns false if b ends before an entry with the bottom bit.
func Depth(b []byte) (int, bool) {
	for n := 1; len(b) >= EntrySize; n, b = n+1, b[EntrySize:] {
		if Top(b).Bottom() {
			return n, true
		}
	}
	return 0, false
}

// Swap replaces the top label of stack and keeps the rest of the entry.
func Swap(stack []byte, label uint32) { Top(stack).WithLabel(label).Put(stack) }

// DecrementTTL lowers the TTL of the top entry. If that is 0 or 1 the packet
// must not be forwarded: DecrementTTL changes nothing and returns false.
func DecrementTTL(stack []byte) bool {
	if stack[EntrySize-1] <= 1 {
		return false
	}
	stack[EntrySize-1]--
	return true
}

// Push puts e on top of the Ethernet frame in buf[EntrySize:], after which the
// frame fills buf and has the type ethType. The frame's link header, with its
// VLAN tags and its type, is headerLen bytes long. Push sets the bottom bit of
// e if the frame had no label, and clears it otherwise.
func Push(buf []byte, headerLen int, ethType uint16, e Entry) {
	shim := buf[headerLen-ethTypeSize:][:ethTypeSize+EntrySize]
	e = e.WithBottom(!IsEthType(binary.BigEndian.Uint16(shim[EntrySize:])))
	if headerLen == plainHeader {
		moveAddresses(buf, buf[EntrySize:])
	} else {
		copy(buf, buf[EntrySize:EntrySize+headerLen-ethTypeSize])
	}
	binary.BigEndian.PutUint16(shim, ethType)
	e.Put(shim[ethTypeSize:])
}

// Pop removes the top entry of a labelled Ethernet frame, whose link header is
// headerLen bytes long, and returns the new frame, which is frame[EntrySize:].
// A stack does not say what lies below it, so the caller gives the new type.
func Pop(frame []byte, headerLen int, ethType uint16) []byte {
	popped := frame[EntrySize:]
	if headerLen == plainHeader {
		moveAddresses(popped, frame)
	} else {
		copy(popped, frame[:headerLen-ethTypeSize])
	}
	binary.BigEndian.PutUint16(popped[headerLen-ethTypeSize:], ethType)
	return popped
}

// moveAddresses copies two MAC addresses between overlapping slices without a call to memmove.
func moveAddresses(dst, src []byte) {
	head, tail := [8]byte(src[:8]), [4]byte(src[8:12])
	*(*[8]byte)(dst), *(*[4]byte)(dst[8:12]) = head, tail
}
