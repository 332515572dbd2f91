package replay

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/testenv"
)

var epoch = time.Unix(1_700_000_000, 123).UTC()

type record struct {
	at     time.Duration
	frame  []byte
	length int // on the wire, if the capture holds less
}

func udp(port uint16) []byte {
	return dataplane.BuildFrame(&flowtable.Header{EthType: 0x0800, IPProto: 17, SrcPort: port})
}

func writeRecords(t testing.TB, write func(gopacket.CaptureInfo, []byte) error, records []record) {
	for _, r := range records {
		testenv.Check(t, write(gopacket.CaptureInfo{Timestamp: epoch.Add(r.at), CaptureLength: len(r.frame), Length: max(r.length, len(r.frame))}, r.frame))
	}
}

func pcap(t testing.TB, link layers.LinkType, records ...record) []byte {
	var file bytes.Buffer
	writer := pcapgo.NewWriterNanos(&file)
	testenv.Check(t, writer.WriteFileHeader(65535, link))
	writeRecords(t, writer.WritePacket, records)
	return file.Bytes()
}

func pcapng(t testing.TB, link layers.LinkType, records ...record) []byte {
	var file bytes.Buffer
	writer, err := pcapgo.NewNgWriter(&file, link)
	testenv.Check(t, err)
	writeRecords(t, writer.WritePacket, records)
	testenv.Check(t, writer.Flush())
	return file.Bytes()
}

// run replays captures into ports 1, 2 and so on, and returns the output folder.
func run(t *testing.T, rules string, captures ...[]byte) (Result, string, error) {
	dir := t.TempDir()
	setup := Setup{RuleFile: filepath.Join(dir, "rules"), MTU: dataplane.MaxMTU}
	testenv.Check(t, os.WriteFile(setup.RuleFile, []byte(rules), 0o600))
	var inputs []Input
	for i, data := range captures {
		inputs = append(inputs, Input{uint32(i + 1), filepath.Join(dir, string(rune('a'+i)))})
		testenv.Check(t, os.WriteFile(inputs[i].Path, data, 0o600))
	}
	result, err := Run(t.Context(), setup, inputs, filepath.Join(dir, "out"))
	return result, filepath.Join(dir, "out"), err
}

func readAll(data []byte) (records []record, err error) {
	c, err := openCapture(bytes.NewReader(data))
	for err == nil {
		if err = c.next(); err == nil {
			records = append(records, record{at: c.time.Sub(epoch), frame: c.frame})
		} else if errors.Is(err, io.EOF) {
			return records, nil
		}
	}
	return records, err
}

func expectFile(t *testing.T, path string, want ...record) {
	t.Helper()
	data, err := os.ReadFile(path)
	testenv.Check(t, err)
	got, err := readAll(data)
	if err != nil || !slices.EqualFunc(got, want, func(a, b record) bool { return a.at == b.at && bytes.Equal(a.frame, b.frame) }) {
		t.Errorf("%s: got %v, %v\nwant %v", path, got, err, want)
	}
}

func counted(result Result, name string) uint64 {
	value, _ := (&control.State{Drops: result.Drops, Events: result.Events}).Count(name)
	return value
}

func TestInputsOfEveryFormatMergeByTime(t *testing.T) {
	r := []record{{at: 0, frame: udp(0)}, {at: 1, frame: udp(1)}, {at: time.Second, frame: udp(2)}, {at: time.Hour, frame: udp(3)}}
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	_, err := zipper.Write(pcapng(t, layers.LinkTypeEthernet, r[2]))
	testenv.Check(t, errors.Join(err, zipper.Close()))

	result, out, err := run(t, "actions=output:9\npriority=40000,udp,tp_src=1,actions=output:9,controller",
		pcap(t, layers.LinkTypeEthernet, r[1], r[3]), pcapng(t, layers.LinkTypeEthernet, r[0]), zipped.Bytes(), pcap(t, layers.LinkTypeEthernet))
	testenv.Check(t, err)
	expectFile(t, out+"/9.pcap", r...)
	expectFile(t, out+"/controller.pcap", r[1])
	expectFile(t, out+"/1.pcap")
	if result.Frames != 4 || result.Seconds != 3600 {
		t.Errorf("got %+v", result)
	}
}

func TestTimeoutsFollowTheCapturesClock(t *testing.T) {
	var records []record
	for _, seconds := range []int{0, 4, 8, 14, 15} { // One gap is longer than the timeout.
		records = append(records, record{at: time.Duration(seconds) * time.Second, frame: udp(7)})
	}
	result, _, err := run(t, "ip,actions=insert_flow(idle_timeout=5),output:2", pcap(t, layers.LinkTypeEthernet, records...))
	if err != nil || counted(result, "flow_pinned") != 2 || result.PinnedFlows != 1 {
		t.Errorf("got %+v, %v", result, err)
	}
}

func TestEveryFrameIsAccountedFor(t *testing.T) {
	result, out, err := run(t, "actions=output:2", pcap(t, layers.LinkTypeEthernet,
		record{frame: udp(1)[:42], length: 60}, record{frame: []byte{1, 2, 3}}, record{frame: []byte{}}, record{frame: make([]byte, dataplane.MaxFrame+1)}))
	testenv.Check(t, err)
	expectFile(t, out+"/2.pcap", record{frame: udp(1)})
	if result.Padded != 1 || counted(result, "runt") != 2 || counted(result, "too_big") != 1 {
		t.Errorf("got %+v", result)
	}
}

func badCaptures(t testing.TB) map[string]struct {
	data []byte
	want string
} {
	two := []record{{frame: udp(1)}, {frame: udp(2)}}
	old, next := pcap(t, layers.LinkTypeEthernet, two...), pcapng(t, layers.LinkTypeEthernet, two...)
	const recordSize, blockSize = 16 + 60, 32 + 60
	patched := func(data []byte, fromEnd int, value uint32) []byte {
		data = slices.Clone(data)
		binary.LittleEndian.PutUint32(data[len(data)-fromEnd:], value)
		return data
	}
	return map[string]struct {
		data []byte
		want string
	}{
		"empty":              {nil, "not a pcap"},
		"text":               {[]byte("this is some text, and no capture at all"), "not a pcap"},
		"cut in a frame":     {old[:len(old)-1], "frame 2: the file is cut short"},
		"cut after a header": {old[:len(old)-60], "frame 2: the file is cut short"},
		"pcapng cut":         {next[:len(next)-8], "frame 2: the file is cut short"},
		"cooked":             {pcap(t, layers.LinkTypeLinuxSLL, two...), "not Ethernet"},
		"PPP":                {pcap(t, layers.LinkTypePPP, two...), "is PPP, not Ethernet"},
		"HDLC":               {pcapng(t, layers.LinkTypeC_HDLC, two...), "is Cisco HDLC, not Ethernet"},
		"pcapng cooked":      {pcapng(t, layers.LinkTypeLinuxSLL, two...), "not Ethernet"},
		"past the length":    {patched(old, recordSize-12, maxRecord+1), "over the limit"},
		"huge record":        {patched(old, recordSize-8, 1<<32-1), "frame 2"},
		"past the block":     {patched(next, blockSize-4, maxBlock+4), "outside the limits"},
		"huge packet":        {patched(next, blockSize-20, 1<<32-1), "lengths disagree"},
	}
}

func TestABadCaptureWritesNothing(t *testing.T) {
	testenv.Capped(t, 150, 10*time.Second, func() {
		for name, test := range badCaptures(t) {
			_, out, err := run(t, "actions=output:2", test.data)
			if left, _ := os.ReadDir(out); err == nil || !strings.Contains(err.Error(), test.want) || len(left) > 0 {
				t.Errorf("%s: got %v, want %s; left %v", name, err, test.want, left)
			}
		}
	})
}

func TestAnInputIsNotOverwritten(t *testing.T) {
	_, out, err := run(t, "actions=output:2", pcap(t, layers.LinkTypeEthernet, record{frame: udp(1)}))
	testenv.Check(t, err)
	_, err = Run(t.Context(), Setup{RuleFile: out + "/../rules", MTU: 1500}, []Input{{2, out + "/2.pcap"}}, out)
	if err == nil || !strings.Contains(err.Error(), "is an input") {
		t.Errorf("got %v", err)
	}
	expectFile(t, out+"/2.pcap", record{frame: udp(1)})
}

func TestPublicCapturesPassOrAreCounted(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "data", "captures"), "*.pcap*"))
	if err != nil || len(paths) == 0 {
		t.Fatal("no captures", err)
	}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		testenv.Check(t, err)
		result, _, err := run(t, "actions=insert_flow,output:2", data)
		testenv.Check(t, err)
		accounted := uint64(result.Files[1].Frames)
		for _, drop := range result.Drops {
			accounted += drop.Value
		}
		if result.Files[1].Frames == 0 || accounted != uint64(result.Frames) {
			t.Errorf("%s: %+v", path, result)
		}
	}
}

func FuzzCapture(f *testing.F) {
	for _, test := range badCaptures(f) {
		f.Add(test.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		records, _ := readAll(data)
		for _, r := range records {
			if len(r.frame) > maxRecord {
				t.Errorf("a frame of %d bytes", len(r.frame))
			}
		}
	})
}
