package replay

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

// An output is a pcap file that takes its name only once it is complete.
type output struct {
	path     string
	file     *os.File
	buffered *bufio.Writer
	writer   *pcapgo.Writer
	frames   int
	err      error // the first
}

func createOutput(path string) (*output, error) {
	file, err := os.OpenFile(fmt.Sprintf("%s.%d.partial", path, os.Getpid()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return nil, err
	}
	o := &output{path: path, file: file, buffered: bufio.NewWriter(file)}
	o.writer = pcapgo.NewWriterNanos(o.buffered)
	o.err = o.writer.WriteFileHeader(maxRecord, layers.LinkTypeEthernet)
	return o, nil
}

func (o *output) write(at time.Time, frame []byte) {
	if at.IsZero() { // The writer would put the present time in its place.
		at = time.Unix(0, 0)
	}
	o.frames++
	o.err = cmp.Or(o.err, o.writer.WritePacket(gopacket.CaptureInfo{Timestamp: at, CaptureLength: len(frame), Length: len(frame)}, frame))
}

func (o *output) close() error { return errors.Join(o.err, o.buffered.Flush(), o.file.Close()) }

func (o *output) publish() error { return os.Rename(o.file.Name(), o.path) }

// discard does nothing after publish.
func (o *output) discard() {
	o.file.Close()
	os.Remove(o.file.Name())
}
