// Package lldp makes discovery frames that only their maker can forge, and recognises them when they come back.
package lldp

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"time"
)

// EthType is the Ethernet type of LLDP.
const EthType = 0x88cc

// maxAge bounds how long a captured frame could be replayed.
const maxAge = 10 * time.Second

const (
	tlvEnd         = 0
	tlvChassis     = 1
	tlvPort        = 2
	tlvTTL         = 3
	tlvDescription = 6

	// Both ids have the subtype "locally assigned", and are hexadecimal of a fixed width.
	chassisFormat = "\x07%016x"
	portFormat    = "\x07%08x"
	stampFormat   = "%016x"

	chassisAt = 14 + 2 + 1
	portAt    = chassisAt + 16 + 2 + 1
	stampAt   = portAt + 8 + 4 + 2
	tagLen    = 16
	frameLen  = stampAt + 16 + 2*tagLen + 2
)

var nearestBridge = []byte{0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e}

// Signer holds a key that never leaves the process.
type Signer struct {
	key   [32]byte
	epoch time.Time
}

// NewSigner draws a key.
func NewSigner(now time.Time) *Signer {
	s := &Signer{epoch: now}
	_, _ = rand.Read(s.key[:]) // it cannot fail
	return s
}

// Frame returns the frame to send from a port of a switch.
func (s *Signer) Frame(dpid uint64, port uint32, source [6]byte, now time.Time) []byte {
	return s.frame(dpid, port, source, uint64(now.Sub(s.epoch)))
}

func (s *Signer) frame(dpid uint64, port uint32, source [6]byte, stamp uint64) []byte {
	frame := append(append(make([]byte, 0, frameLen), nearestBridge...), source[:]...)
	frame = binary.BigEndian.AppendUint16(frame, EthType)
	frame = appendTLV(frame, tlvChassis, fmt.Appendf(nil, chassisFormat, dpid))
	frame = appendTLV(frame, tlvPort, fmt.Appendf(nil, portFormat, port))
	frame = appendTLV(frame, tlvTTL, []byte{0, byte(maxAge / time.Second)})

	description := fmt.Appendf(nil, stampFormat, stamp)
	mac := hmac.New(sha256.New, s.key[:])
	mac.Write(frame)
	mac.Write(description)
	frame = appendTLV(frame, tlvDescription, hex.AppendEncode(description, mac.Sum(nil)[:tagLen]))
	return appendTLV(frame, tlvEnd, nil)
}

func appendTLV(frame []byte, typ uint16, value []byte) []byte {
	return append(binary.BigEndian.AppendUint16(frame, typ<<9|uint16(len(value))), value...)
}

// Origin says where a frame was sent from. It accepts nothing but a recent result of Frame, which may have been padded.
func (s *Signer) Origin(frame []byte, now time.Time) (dpid uint64, port uint32, ok bool) {
	if len(frame) < frameLen {
		return 0, 0, false
	}
	number := func(at, digits int) uint64 {
		n, _ := strconv.ParseUint(string(frame[at:at+digits]), 16, 64) // a misread fails the comparison below
		return n
	}
	dpid, port, stamp := number(chassisAt, 16), uint32(number(portAt, 8)), number(stampAt, 16)
	if !hmac.Equal(frame[:frameLen], s.frame(dpid, port, [6]byte(frame[6:]), stamp)) || now.Sub(s.epoch)-time.Duration(stamp) > maxAge {
		return 0, 0, false
	}
	return dpid, port, true
}
