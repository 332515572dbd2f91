package capture

import (
	"bytes"
	"encoding/hex"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/testenv"
)

const (
	addresses = "020000000002 020000000001"
	shown     = "02:00:00:00:00:01 > 02:00:00:00:00:02, "
	ipv4      = "4500001d 00000000 40110000 c6120001 c6130002"
	udp       = "04000035 00090000 ff"
)

func unhex(t *testing.T, text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	testenv.Check(t, err)
	return data
}

func TestDescribe(t *testing.T) {
	for frame, want := range map[string]string{
		"8100 0007 8847 0001003f 00011140" + ipv4 + udp: "vlan 7, label 16 ttl 63, label 17 ttl 64, 198.18.0.1 > 198.19.0.2 ttl 64, udp 1024 > 53",
		"86dd 60000000 00140640 20010db8000000000000000000000001 20010db8000000000000000000000002" +
			"04000050 00000000 00000000 50120000 00000000": "2001:db8::1 > 2001:db8::2 ttl 64, tcp 1024 > 80 syn ack",
		"0800 4500001c 00000000 40010000 c6120001 c6130002 08000000 00000000":     "198.18.0.1 > 198.19.0.2 ttl 64, icmp EchoRequest",
		"0800 4500001c 00000001 40110000 c6120001 c6130002 08000000 00000000":     "198.18.0.1 > 198.19.0.2 ttl 64, fragment",
		"0806 00010800 06040001 020000000001 c6120001 000000000000 c6120002 0000": "arp request 198.18.0.1 > 198.18.0.2",
		"88b5 0000": "type 0x88b5",
		"0800 4500": "type 0x0800",
	} {
		if got := Describe(unhex(t, addresses+frame)); got != shown+want {
			t.Errorf("got  %s\nwant %s", got, shown+want)
		}
	}
	if got := Describe([]byte{1, 2, 3}); got != "010203" {
		t.Errorf("a runt is %q", got)
	}
}

func TestTsharkReadsPortsDirectionsAndReasons(t *testing.T) {
	tshark := testenv.NeedTool(t, "tshark")
	var file bytes.Buffer
	w, err := NewPcapng(&file, 1, "eth1")
	testenv.Check(t, err)
	data, at := unhex(t, addresses+"8847 00010140"+ipv4+udp), time.Unix(1_700_000_000, 123_456_789)
	for _, f := range []Frame{
		{Port: 2, Interface: "core", Event: Sent, Length: len(data)},
		{Port: 1, Interface: "eth1", Event: Received, Length: 9000},
		{Port: 2, Interface: "core", Event: Dropped, Reason: "table_miss", Length: len(data)},
	} {
		f.Time, f.Data = at, data
		testenv.Check(t, w.Write(&f))
	}
	cmd := exec.Command(tshark, strings.Fields("-r - -T fields -E separator=; -e frame.time_epoch -e frame.interface_name "+
		"-e frame.packet_flags_direction -e frame.comment -e frame.len -e mpls.label")...)
	cmd.Stdin = &file
	got, err := cmd.Output()
	const want = `1700000000.123456789;2(core);0x00000002;;47;16
1700000000.123456789;1(eth1);0x00000001;;9000;16
1700000000.123456789;2(core);;dropped: table_miss;47;16
`
	if err != nil || string(got) != want {
		t.Errorf("got\n%s\nerror %v", got, err)
	}
}
