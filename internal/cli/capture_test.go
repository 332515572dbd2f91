package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/gopacket/pcapgo"

	"pepswitch/flowtable"
	"pepswitch/internal/capture"
	"pepswitch/internal/testenv"
)

// capture runs the command, and sends one packet as soon as it has begun.
func (m *memorySwitch) capture(packet string, args ...string) string {
	var out bytes.Buffer
	begun, ended := make(chan string, 10), make(chan int)
	go func() {
		ended <- execute(m.t.Context(), append([]string{"capture"}, args...), nil, &out, lineWriter(begun))
	}()
	testenv.WantText(m.t, <-begun, "capturing")
	m.send(1, packet)
	if status := <-ended; status != statusDone {
		m.t.Fatalf("status %d: %s", status, <-begun)
	}
	return out.String()
}

type lineWriter chan string

func (w lineWriter) Write(line []byte) (int, error) {
	w <- string(line)
	return len(line), nil
}

func TestCapture(t *testing.T) {
	m := startMemorySwitch(t, "udp,actions=push_mpls:0x8847,set_field:100->mpls_label,output:2")
	const udp = "in_port=1,udp,nw_src=198.18.0.1,nw_dst=198.19.0.1,udp_src=7,udp_dst=9"
	text := m.capture(udp, "--count", "2")
	testenv.WantText(t, text, " in  ", " 2(core) out ", "label 100 ttl 64, 198.18.0.1 > 198.19.0.1 ttl 64, udp 7 > 9")
	if strings.Contains(text, "\x1b") {
		t.Errorf("a port's name reached the terminal as it is: %q", text)
	}
	testenv.WantText(t, m.capture("in_port=1,tcp", "--dropped", "--count", "1"), " drop table_miss ", "tcp")

	var frame capture.Frame
	noError(t, json.Unmarshal([]byte(m.capture(udp, "--port", "core", "--count", "1", "--json")), &frame))
	path := filepath.Join(t.TempDir(), "out.pcapng")
	m.capture(udp, "--port", "2", "--count", "1", "-w", path)
	for _, file := range []string{readText(t, path), m.capture(udp, "--port", "2", "--count", "1", "-w", "-")} {
		reader, err := pcapgo.NewNgReader(strings.NewReader(file), pcapgo.DefaultNgReaderOptions)
		noError(t, err)
		if data, _, err := reader.ReadPacketData(); err != nil || frame.Event != capture.Sent || !bytes.Equal(data, frame.Data) {
			t.Errorf("pcapng has %x, error %v, and JSON has %+v", data, err, frame)
		}
	}

	before := readText(t, path)
	for args, want := range map[string]int{"--port 9 -w " + path: statusFailed, "--json -w " + path: statusUsage, "--count 0": statusUsage} {
		if status := execute(t.Context(), append([]string{"capture"}, strings.Fields(args)...), nil, t.Output(), t.Output()); status != want {
			t.Errorf("%s: status %d, want %d", args, status, want)
		}
	}
	if after, _ := os.ReadFile(path); string(after) != before {
		t.Error("a capture that was refused has overwritten its file")
	}
}

func TestCaptureCallsTheLocalPortAsShowDoes(t *testing.T) {
	m := startMemorySwitch(t, "actions=local")
	_, err := m.sw.AddMemoryPort(flowtable.PortLocal, "pep0")
	noError(t, err)
	testenv.WantText(t, m.capture("in_port=1,udp", "--port", "LOCAL", "--count", "1"), " LOCAL(pep0) out ")
}
