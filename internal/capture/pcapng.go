package capture

import (
	"encoding/binary"
	"fmt"
	"io"
)

// The parts of pcapng that are written. gopacket's writer is not used, since it cannot give a packet a comment or a direction.
const (
	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	packetBlock    = 6

	byteOrderMagic = 0x1a2b3c4d
	linkEthernet   = 1

	optionComment    = 1
	optionName       = 2 // of an interface
	optionResolution = 9 // likewise
	optionFlags      = 2 // of a packet

	inbound, outbound = 1, 2
	nanoseconds       = 9
)

var order = binary.LittleEndian

// A Pcapng has an interface for each port, and gives a dropped frame its reason as a comment.
type Pcapng struct {
	w          io.Writer
	interfaces map[string]uint32
}

// NewPcapng writes a file's header. Its first interface is the switch's port of that number and name.
// A reader needs one, even if no frame follows.
func NewPcapng(w io.Writer, port uint32, name string) (*Pcapng, error) {
	p := &Pcapng{w, map[string]uint32{}}
	const majorVersion, unknownLength = 1, ^uint64(0)
	if err := p.block(sectionBlock, order.AppendUint64(words(byteOrderMagic, majorVersion), unknownLength)); err != nil {
		return nil, err
	}
	_, err := p.interfaceOf(port, name)
	return p, err
}

func (p *Pcapng) interfaceOf(port uint32, name string) (uint32, error) {
	name = portName(port, name)
	id, known := p.interfaces[name]
	if known {
		return id, nil
	}
	id = uint32(len(p.interfaces))
	p.interfaces[name] = id
	const anyLength = 0
	body := appendOption(words(linkEthernet, anyLength), optionName, []byte(name))
	return id, p.block(interfaceBlock, endOptions(appendOption(body, optionResolution, []byte{nanoseconds})))
}

// Write adds a frame.
func (p *Pcapng) Write(f *Frame) error {
	id, err := p.interfaceOf(f.Port, f.Interface)
	if err != nil {
		return err
	}
	at := uint64(f.Time.UnixNano())
	body := padded(append(words(id, uint32(at>>32), uint32(at), uint32(len(f.Data)), uint32(f.Length)), f.Data...))
	switch f.Event {
	case Received:
		body = appendOption(body, optionFlags, words(inbound))
	case Sent:
		body = appendOption(body, optionFlags, words(outbound))
	case Dropped:
		body = appendOption(body, optionComment, fmt.Append(nil, "dropped: ", f.Reason))
	}
	return p.block(packetBlock, endOptions(body))
}

func (p *Pcapng) block(kind uint32, body []byte) error {
	length := uint32(len(body) + 12)
	_, err := p.w.Write(order.AppendUint32(append(words(kind, length), body...), length))
	return err
}

func words(values ...uint32) (b []byte) {
	for _, value := range values {
		b = order.AppendUint32(b, value)
	}
	return b
}

func padded(b []byte) []byte { return append(b, make([]byte, -len(b)&3)...) }

func appendOption(b []byte, code uint16, value []byte) []byte {
	return padded(append(order.AppendUint16(order.AppendUint16(b, code), uint16(len(value))), value...))
}

func endOptions(b []byte) []byte { return appendOption(b, 0, nil) }
