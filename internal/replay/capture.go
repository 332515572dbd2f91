package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

const (
	// maxRecord is the most that libpcap captures of a packet.
	maxRecord = 256 << 10
	// maxBlock is the longest pcapng block.
	maxBlock = 16 << 20

	sectionMagic = "\n\r\r\n"
	gzipMagic    = "\x1f\x8b"
)

// A capture reads the frames of a pcap or pcapng file, which may be compressed with gzip.
type capture struct {
	source gopacket.PacketDataSource
	count  int

	// The frame that next read last.
	frame  []byte
	time   time.Time
	padded bool // the capture held only its start, and zeros stand for the rest
}

func openCapture(r io.Reader) (c *capture, err error) {
	defer recoverDamage(&err)
	buffered := bufio.NewReader(r)
	if startsWith(buffered, gzipMagic) {
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		buffered = bufio.NewReader(unzipped)
	}
	if startsWith(buffered, sectionMagic) {
		reader, err := pcapgo.NewNgReader(&wholeBlocks{source: buffered}, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		if err != nil {
			return nil, fmt.Errorf("not a whole pcapng file: %w", err)
		}
		return &capture{source: reader}, nil
	}
	reader, err := pcapgo.NewReader(buffered)
	if err != nil {
		return nil, fmt.Errorf("not a pcap or pcapng file: %w", err)
	}
	reader.SetSnaplen(maxRecord) // The header's own figure is often wrong, and would bound no allocation.
	return &capture{source: reader}, checkLinkType(reader.LinkType())
}

func startsWith(r *bufio.Reader, magic string) bool {
	start, _ := r.Peek(len(magic))
	return string(start) == magic
}

// linkTypeNames has the link types that captures most often have. pcapgo keeps only the low byte of the number.
var linkTypeNames = map[layers.LinkType]string{
	0: "BSD loopback", 9: "PPP", 50: "PPP in HDLC framing", 51: "PPPoE", 101: "raw IP", 104: "Cisco HDLC", 105: "802.11", 107: "Frame Relay",
	108: "OpenBSD loopback", 123: "ATM", 127: "802.11 with radiotap", 197: "ERF", 204: "PPP with direction", 205: "Cisco HDLC with direction",
	228: "raw IPv4", 229: "raw IPv6", 239: "NFLOG",
}

func checkLinkType(link layers.LinkType) error {
	const linuxCookedV2 = 276 & 0xff
	switch link {
	case layers.LinkTypeEthernet:
		return nil
	case layers.LinkTypeLinuxSLL, linuxCookedV2:
		return errors.New(`the link type is Linux cooked, not Ethernet: capture on one Ethernet interface, not on "any"`)
	}
	if name, known := linkTypeNames[link]; known {
		return fmt.Errorf("the link type is %s, not Ethernet", name)
	}
	return fmt.Errorf("link type %d is not Ethernet", link)
}

// recoverDamage is for pcapgo, which panics on some options that no capture tool writes.
func recoverDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("the file is damaged: %v", cause)
	}
}

// next reads a frame, or returns io.EOF after the last.
func (c *capture) next() (err error) {
	defer recoverDamage(&err)
	c.count++
	frame, info, err := c.source.ReadPacketData()
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, io.EOF) && frame != nil:
		return errors.New("the file is cut short")
	case err != nil:
		return err
	case max(info.Length, len(frame)) > maxRecord:
		return fmt.Errorf("a length of %d bytes is over the limit of %d", max(info.Length, len(frame)), maxRecord)
	}
	c.time, c.padded = info.Timestamp, info.Length > len(frame)
	c.frame = append(frame, make([]byte, max(0, info.Length-len(frame)))...)
	if len(info.AncillaryData) > 0 {
		return checkLinkType(info.AncillaryData[0].(layers.LinkType))
	}
	return nil
}

// wholeBlocks passes on pcapng blocks whose lengths add up. Left alone, pcapgo takes a file that is cut short for a
// complete one, and allocates whatever length a damaged block claims.
type wholeBlocks struct {
	source *bufio.Reader
	order  binary.ByteOrder
	block  bytes.Buffer
}

func (w *wholeBlocks) Read(p []byte) (int, error) {
	if w.block.Len() == 0 {
		if err := w.fill(); err != nil {
			w.block.Reset()
			return 0, err
		}
	}
	return w.block.Read(p)
}

func (w *wholeBlocks) fill() error {
	const emptyBlock = 12 // The type, and the length at both ends.
	head, err := w.source.Peek(emptyBlock)
	if err != nil {
		if len(head) > 0 && errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		}
		return err
	}
	if string(head[:4]) == sectionMagic {
		w.order = binary.LittleEndian
		if head[8] == 0x1a {
			w.order = binary.BigEndian
		}
	}
	kind, length := w.order.Uint32(head), w.order.Uint32(head[4:])
	if length < emptyBlock || length > maxBlock {
		return fmt.Errorf("a block of %d bytes is outside the limits of %d to %d", length, emptyBlock, maxBlock)
	}
	if _, err := io.CopyN(&w.block, w.source, int64(length)); errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}

	block := w.block.Bytes()
	holds := func(lengthAt, most uint32) bool {
		return lengthAt+4 <= length && w.order.Uint32(block[lengthAt:]) <= most
	}
	const obsoletePacket, simplePacket, enhancedPacket = 2, 3, 6
	switch {
	case w.order.Uint32(block[length-4:]) != length,
		(kind == enhancedPacket || kind == obsoletePacket) && (length < 32 || !holds(20, length-32)),
		kind == simplePacket && !holds(8, maxRecord):
		return errors.New("the file is damaged: a block's lengths disagree")
	}
	return nil
}
