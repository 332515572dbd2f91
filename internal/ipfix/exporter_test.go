package ipfix

import (
	"bytes"
	"log/slog"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

// rig is a switch whose clock the test moves.
type rig struct {
	*dataplane.Switch
	in *dataplane.MemoryPort
}

func newRig(t *testing.T) *rig {
	sw, err := dataplane.New(dataplane.Config{Manual: true, MaxFlows: 200_000})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, sw.Close()) })
	in, err := sw.AddMemoryPort(1, "in")
	testenv.Check(t, err)
	out, err := sw.AddMemoryPort(2, "out")
	testenv.Check(t, err)
	out.SetSink(func([]byte) {})
	file, err := flowtable.ParseRules("rules", `
		ip,actions=insert_flow(idle_timeout=100),push_mpls:0x8847,set_field:100->mpls_label,output:2
		ipv6,actions=insert_flow(idle_timeout=100),push_mpls:0x8847,set_mpls_label:2,push_mpls:0x8847,set_mpls_label:1048575,output:2`)
	testenv.Check(t, err)
	testenv.Check(t, sw.Update(func(tx *dataplane.Txn) error { return file.Install(tx) }))
	return &rig{sw, in}
}

func (r *rig) send(h flowtable.Header, packets int) {
	frame := dataplane.BuildFrame(&h)
	for range packets {
		for !r.in.Send(frame) {
			r.Step(r.Now())
		}
	}
}

func (r *rig) advance(by time.Duration) {
	r.Step(r.Now())
	r.Step(r.Now() + by)
}

// udp returns the header of 60-byte frames of flow n.
func udp(n int) flowtable.Header {
	return flowtable.Header{EthType: 0x0800, IPProto: 17, IPv4Src: 0xc6120001 + uint32(n/50_000), IPv4Dst: 0xc6130001, SrcPort: uint16(1000 + n%50_000), DstPort: 9}
}

// capture stands where the socket would, and keeps the messages as a pcap file.
type capture struct {
	mu      sync.Mutex
	file    bytes.Buffer
	longest int
}

func (c *capture) Close() error { return nil }

func (c *capture) Write(message []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.longest = max(c.longest, len(message))
	w, buf := pcapgo.NewWriter(&c.file), gopacket.NewSerializeBuffer()
	if c.file.Len() == 0 {
		if err := w.WriteFileHeader(65535, layers.LinkTypeRaw); err != nil {
			return 0, err
		}
	}
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{127, 0, 0, 1}, DstIP: net.IP{127, 0, 0, 1}}
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true}, ip, &layers.UDP{SrcPort: 50000, DstPort: DefaultPort}, gopacket.Payload(message)); err != nil {
		return 0, err
	}
	return len(message), w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(buf.Bytes()), Length: len(buf.Bytes())}, buf.Bytes())
}

// read returns each field's values in all records, as tshark decodes them. It must have no complaint.
func (c *capture) read(t *testing.T, fields ...string) map[string][]string {
	command := exec.Command(testenv.NeedTool(t, "tshark"), "-n", "-r", "-", "-T", "fields", "-e", "_ws.expert.message")
	for _, field := range fields {
		command.Args = append(command.Args, "-e", "cflow."+field)
	}
	var complaints strings.Builder
	command.Stdin, command.Stderr = &c.file, &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &complaints)
	}
	values := map[string][]string{}
	for line := range strings.Lines(string(output)) {
		columns := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		if columns[0] != "" {
			t.Fatalf("tshark: %s", columns[0])
		}
		for i, field := range fields {
			values[field] = append(values[field], strings.FieldsFunc(columns[i+1], func(r rune) bool { return r == ',' })...)
		}
	}
	return values
}

func total(t *testing.T, values []string) (sum int) {
	for _, v := range values {
		n, err := strconv.Atoi(v)
		testenv.Check(t, err)
		sum += n
	}
	return sum
}

func waitForRecords(t *testing.T, e *Exporter, n uint64) {
	t.Helper()
	testenv.Eventually(t, strconv.Itoa(int(n))+" records", func() bool { return e.sender.sent.Load() >= n })
}

func TestRecordsOfAFlowsLife(t *testing.T) {
	r, c := newRig(t), &capture{}
	e := start(r.Switch, Config{ActiveTimeout: 20 * time.Second, Domain: 7}, c)
	defer e.Close()
	tagged := udp(0)
	tagged.VLANVID = flowtable.VLANPresent | 10

	r.send(tagged, 3)
	r.advance(20 * time.Second)
	waitForRecords(t, e, 1)
	r.advance(20 * time.Second) // without traffic, and so without a record
	r.send(tagged, 2)
	r.advance(200 * time.Second)
	waitForRecords(t, e, 2)
	r.send(flowtable.Header{EthType: 0x86dd, IPProto: 6, IPv6Src: flowtable.Value{Hi: 0x20010db8 << 32, Lo: 1},
		IPv6Dst: flowtable.Value{Hi: 0x20010db8 << 32, Lo: 2}, SrcPort: 2000, DstPort: 80}, 5)
	r.advance(0)
	testenv.Check(t, e.Close())

	want := map[string]string{
		"srcaddr": "198.18.0.1 198.18.0.1", "dstaddr": "198.19.0.1 198.19.0.1", "srcaddrv6": "2001:db8::1", "dstaddrv6": "2001:db8::2",
		"protocol": "17 17 6", "srcport": "1000 1000 2000", "dstport": "9 9 80", "vlanid": "10 10 0",
		"inputint": "1 1 1", "outputint": "2 2 2", "mpls_label": "100 0 100 0 1048575 2", "mpls_bos": "1 0 1 0 0 1",
		"packets": "3 2 5", "octets": "126 84 300", "layer2_octet_delta_count": "180 120 370", "od_id": "7 7 7", "sequence": "0 1 2",
	}
	fields := []string{"flow_end_reason"}
	for field := range want {
		fields = append(fields, field)
	}
	got := c.read(t, fields...)
	for field, want := range want {
		if got := strings.Join(got[field], " "); got != want {
			t.Errorf("%s: got %s, want %s", field, got, want)
		}
	}
	// The scan that follows the second advance may come late, and find the two packets first.
	if reasons := strings.Join(got["flow_end_reason"], " "); reasons != "2 1 4" && reasons != "2 2 4" {
		t.Errorf("the reasons are %s", reasons)
	}
}

func TestNoFlowIsLostWhenAllExpireAtOnce(t *testing.T) {
	flows := 100_000
	if testing.Short() {
		flows = 5000
	}
	r, c := newRig(t), &capture{}
	e := start(r.Switch, Config{ActiveTimeout: time.Hour}, c)
	defer e.Close()
	for n := range flows {
		r.send(udp(n), 1+n%2)
	}
	r.advance(200 * time.Second)
	waitForRecords(t, e, uint64(flows))
	testenv.Check(t, e.Close())

	got := c.read(t, "packets", "layer2_octet_delta_count", "flow_end_reason")
	packets, octets := total(t, got["packets"]), total(t, got["layer2_octet_delta_count"])
	if len(got["packets"]) != flows || packets != flows*3/2 || octets != 60*packets || !slices.Equal(slices.Compact(got["flow_end_reason"]), []string{"1"}) {
		t.Errorf("%d records with %d packets and %d bytes", len(got["packets"]), packets, octets)
	}
	if c.longest > messageSize {
		t.Errorf("a message has %d bytes", c.longest)
	}
}

func TestTotalsHoldWhileFlowsEndDuringScans(t *testing.T) {
	r, c := newRig(t), &capture{}
	e := start(r.Switch, Config{ActiveTimeout: time.Second}, c)
	defer e.Close()
	const flows, rounds = 3000, 6
	for range rounds {
		for n := range flows {
			r.send(udp(n), 1)
		}
		// Deleting as soon as the scan has sent something leaves it holding copies of deleted flows.
		sent := e.sender.sent.Load()
		r.advance(2 * time.Second)
		for deadline := time.Now().Add(time.Minute); e.sender.sent.Load() == sent && time.Now().Before(deadline); {
			time.Sleep(50 * time.Microsecond)
		}
		testenv.Check(t, r.Update(func(tx *dataplane.Txn) error { return tx.Delete(flowtable.Filter{Table: flowtable.DFTTable}) }))
		r.Barrier()
		waitForRecords(t, e, sent+flows)
	}
	testenv.Check(t, e.Close())
	if got := total(t, c.read(t, "packets")["packets"]); got != flows*rounds || len(e.ledger.accounts) != 0 {
		t.Errorf("%d packets, want %d; %d accounts are left", got, flows*rounds, len(e.ledger.accounts))
	}
}

func TestAbsentCollectorIsCounted(t *testing.T) {
	// A socket that is connected elsewhere keeps its port, and refuses what the exporter sends to it.
	closed, err := net.Dial("udp", "127.0.0.1:9")
	testenv.Check(t, err)
	defer closed.Close()
	r := newRig(t)
	e, err := Start(r.Switch, Config{Collector: closed.LocalAddr().String(), Logger: slog.New(slog.DiscardHandler)})
	testenv.Check(t, err)
	// A refusal shows at a later write, which on a busy machine need not be the next.
	flows := 0
	testenv.Eventually(t, "a refusal", func() bool {
		r.send(udp(flows), 1)
		r.advance(200 * time.Second)
		flows++
		return e.Counters()[2].Value > 0
	})
	testenv.Check(t, e.Close())
}

// refuser answers as a socket does whose every message is refused at once.
type refuser struct {
	capture
	refused bool
}

func (r *refuser) Write(message []byte) (int, error) {
	if r.refused = !r.refused; !r.refused {
		return 0, syscall.ECONNREFUSED
	}
	return len(message), nil
}

func TestEveryRefusedRecordIsCounted(t *testing.T) {
	var log strings.Builder
	s := newSender(new(refuser), Config{Logger: slog.New(slog.NewTextHandler(&log, nil))}, func() time.Duration { return 0 })
	for range 1000 {
		s.add(&record{packets: 1})
	}
	s.flush()
	// Nothing tells of the last message's fate.
	if lost := s.lost.Load(); s.lastRecords == 0 || lost != 1000-uint64(s.lastRecords) {
		t.Errorf("%d records were lost, and the last message had %d", lost, s.lastRecords)
	}
	if strings.Count(log.String(), "is the collector running") != 1 {
		t.Errorf("want one warning:\n%s", &log)
	}
}
