package openflow

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net"
	"sync"
)

// ErrFraming reports a length field below the size of a header. Nothing after it can be read.
var ErrFraming = errors.New("openflow: a message's length is shorter than its header")

const flushAt = 64 << 10

// A Conn frames messages on a stream. One goroutine may read while any number write.
type Conn struct {
	stream  net.Conn
	in      *bufio.Reader
	version Version

	writing sync.Mutex
	out     []byte
}

// Handshake exchanges HELLO messages on stream, and settles on the highest of
// versions that the peer speaks too. With none given it offers 1.3 and 1.0.
// The caller bounds its time with a deadline on stream, and closes stream if it fails.
func Handshake(stream net.Conn, versions ...Version) (*Conn, error) {
	return handshake(stream, versions, true)
}

// HandshakeWithoutBitmap is Handshake for a peer that cannot read a HELLO with a body. Its HELLO gives only the highest version.
func HandshakeWithoutBitmap(stream net.Conn, versions ...Version) (*Conn, error) {
	return handshake(stream, versions, false)
}

func handshake(stream net.Conn, versions []Version, withBitmap bool) (*Conn, error) {
	offered := uint32(1<<V10 | 1<<V13)
	if len(versions) > 0 {
		offered = 0
		for _, v := range versions {
			if v != V10 && v != V13 {
				return nil, fmt.Errorf("OpenFlow %v is not supported", v)
			}
			offered |= 1 << v
		}
	}
	c := &Conn{stream: stream, in: bufio.NewReaderSize(stream, MaxMessageLen+1), version: highest(offered)}
	hello := &Hello{}
	if withBitmap && c.version != V10 {
		hello.Versions = offered
	}
	if err := c.Send(0, hello); err != nil {
		return nil, err
	}
	frame, err := c.ReadFrame()
	if err != nil {
		return nil, fmt.Errorf("waiting for HELLO: %w", err)
	}
	m, _ := frame.Decode()
	theirs, ok := m.(*Hello)
	if !ok {
		return nil, c.refuse(frame, "the first message is not HELLO")
	}
	agreed := min(c.version, frame.Version())
	if common := hello.Versions & theirs.Versions; common != 0 {
		agreed = highest(common)
	} else if hello.Versions != 0 && theirs.Versions != 0 {
		agreed = 0
	}
	if offered>>agreed&1 == 0 {
		return nil, c.refuse(frame, fmt.Sprintf("no common OpenFlow version: one side speaks %s, the other %s",
			versionList(offered), versionList(max(theirs.Versions, 1<<frame.Version()))))
	}
	c.version = agreed
	return c, nil
}

func highest(bitmap uint32) Version { return Version(bits.Len32(bitmap) - 1) }

func versionList(bitmap uint32) []Version {
	var versions []Version
	for v := V10; v < 32; v++ {
		if bitmap>>v&1 != 0 {
			versions = append(versions, v)
		}
	}
	return versions
}

// refuse tells the peer, in a version that it can read, why the handshake failed.
func (c *Conn) refuse(hello Frame, why string) error {
	c.version = max(V10, min(c.version, hello.Version()))
	return errors.Join(fmt.Errorf("%w: %s", ErrIncompatible, why),
		c.Send(hello.XID(), &Error{Code: ErrIncompatible, Data: []byte(why)}))
}

// Version returns the version that was agreed.
func (c *Conn) Version() Version { return c.version }

// ReadFrame returns the next message's bytes, which are valid until the next read.
// After a timeout it may be called again; any other error ends the connection.
// With [ErrFraming] it returns the header.
func (c *Conn) ReadFrame() (Frame, error) {
	size := headerLen
	frame, err := c.in.Peek(size)
	if err == nil {
		if size = int(binary.BigEndian.Uint16(frame[2:])); size < headerLen {
			return frame, ErrFraming
		}
		frame, err = c.in.Peek(size)
	}
	if errors.Is(err, io.EOF) && len(frame) > 0 {
		return nil, io.ErrUnexpectedEOF
	} else if err != nil {
		return nil, err
	}
	_, err = c.in.Discard(size)
	return frame, err
}

// Ready reports whether ReadFrame would return without waiting for the peer.
// While it does, reading leaves earlier frames valid.
func (c *Conn) Ready() bool {
	if c.in.Buffered() < headerLen {
		return false
	}
	header, _ := c.in.Peek(headerLen)
	return int(binary.BigEndian.Uint16(header[2:])) <= c.in.Buffered()
}

// Write adds a message to the send buffer, which goes out when it is full or flushed.
func (c *Conn) Write(xid uint32, m Message) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	var err error
	if c.out, err = Append(c.out, c.version, xid, m); err != nil || len(c.out) < flushAt {
		return err
	}
	return c.flush()
}

// Flush sends what Write has buffered.
func (c *Conn) Flush() error {
	c.writing.Lock()
	defer c.writing.Unlock()
	return c.flush()
}

func (c *Conn) flush() error {
	if len(c.out) == 0 {
		return nil
	}
	_, err := c.stream.Write(c.out)
	c.out = c.out[:0]
	return err
}

// Send is Write and Flush.
func (c *Conn) Send(xid uint32, m Message) error {
	if err := c.Write(xid, m); err != nil {
		return err
	}
	return c.Flush()
}

// SendEncoded is Send for whole messages that [Append] has encoded.
func (c *Conn) SendEncoded(messages []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	if err := c.flush(); err != nil {
		return err
	}
	_, err := c.stream.Write(messages)
	return err
}

// Close closes the stream without flushing.
func (c *Conn) Close() error { return c.stream.Close() }
