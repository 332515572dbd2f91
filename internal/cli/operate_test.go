package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"pepswitch/dataplane"
	"pepswitch/internal/control"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
	"pepswitch/ofagent"
)

// memorySwitch is a switch in this process, with ports 1 and 2 in memory and a real control socket.
type memorySwitch struct {
	t     *testing.T
	sw    *dataplane.Switch
	ports map[uint32]*dataplane.MemoryPort
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startMemorySwitch(t *testing.T, rules ...string) *memorySwitch {
	testenv.PrivateRunDir(t)
	sw, err := dataplane.New(dataplane.Config{MaxFlows: 100, DisableFastPath: true, IdleTimeout: time.Hour})
	noError(t, err)
	agent := ofagent.New(sw, ofagent.Config{DatapathID: 1})
	socket, err := rundir.Claim("mem")
	noError(t, err)
	server := &http.Server{Handler: (&control.Server{Name: "mem", Switch: sw, Agent: agent}).Handler()}
	go func() { _ = server.Serve(socket) }()
	t.Cleanup(func() { noError(t, errors.Join(server.Close(), agent.Close(), sw.Close())) })

	m := &memorySwitch{t, sw, map[uint32]*dataplane.MemoryPort{}}
	for number, name := range map[uint32]string{1: "client\x1b[2J", 2: "core"} {
		m.ports[number], err = sw.AddMemoryPort(number, name)
		noError(t, err)
		m.ports[number].SetSink(func([]byte) {})
	}
	succeed(t, append([]string{"flows", "add"}, rules...)...)
	return m
}

// send returns when the switch has handled the packets.
func (m *memorySwitch) send(count int, fields string) {
	packet, err := control.ParsePacket(fields, "", nil)
	noError(m.t, err)
	received := func() uint64 { return m.sw.Ports()[packet.Port-1].Counters.RxPackets }
	want := received() + uint64(count)
	for range count {
		m.ports[packet.Port].Send(packet.Frame)
	}
	testenv.Eventually(m.t, "the packets", func() bool { return received() == want })
	m.sw.Barrier()
}

func succeed(t *testing.T, args ...string) string {
	t.Helper()
	got := invoke(t, args...)
	if got.status != statusDone {
		t.Fatalf("%q: %+v", args, got)
	}
	return got.stdout
}

// expectText takes any run of white space as one space.
func expectText(t *testing.T, got string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}

func expectFailure(t *testing.T, status int, want string, args ...string) {
	t.Helper()
	got := invoke(t, args...)
	if got.status != status {
		t.Errorf("%q: got %+v, want status %d", args, got, status)
	}
	expectText(t, got.stderr, want)
}

func tempFile(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	noError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

const (
	ingressRule = "ip,in_port=1,nw_dst=198.19.0.0/16,actions=insert_flow,push_mpls:0x8847,set_field:100->mpls_label,output:2"
	transitRule = "mpls,mpls_label=200,actions=dec_mpls_ttl,output:1"
	clientFlow  = "in_port=1,udp,nw_dst=198.19.0.1,tp_dst=53"
)

func TestShowNamesEachDrop(t *testing.T) {
	m := startMemorySwitch(t, ingressRule)
	expectText(t, succeed(t, "show"), "No packet has been dropped.", `client\x1b[2J`)
	m.send(2, clientFlow)
	m.send(3, "in_port=1,arp")
	text := succeed(t, "show")
	expectText(t, text, "table_miss 3 no rule matched", "200 (DFT) 1 of 100")
	if strings.Contains(text, "ttl_expired") {
		t.Errorf("a counter at zero is shown:\n%s", text)
	}
	var state control.State
	noError(t, json.Unmarshal([]byte(succeed(t, "show", "--json")), &state))
	if misses, _ := state.Count("table_miss"); misses != 3 || state.Ports[1].TxPackets != 2 || state.Process.ResidentBytes == 0 {
		t.Errorf("got %+v", state)
	}
}

func TestChoosingTheSwitch(t *testing.T) {
	testenv.PrivateRunDir(t)
	expectFailure(t, statusFailed, "no switch is running", "show")
	startMemorySwitch(t, transitRule)
	other, err := rundir.Claim("other")
	noError(t, err)
	defer other.Close()
	expectFailure(t, statusUsage, "one of: mem, other", "show")
	for _, command := range [][]string{{"show"}, {"doctor"}, {"trace", "in_port=1"}} {
		expectFailure(t, statusFailed, "switch pep0 is not running; these are: mem, other", append(command, "--name", "pep0")...)
	}
	expectFailure(t, statusUsage, "a switch's name", "show", "--name", "../mem")
	expectText(t, succeed(t, "show", "--name", "mem"), "mem: dpid 0000000000000001")
}

func TestWhatFlowsPrintsLoadsAgain(t *testing.T) {
	lines := []string{
		"meter=1,kbps,bands=type=drop,rate=100", "group_id=1,type=select,bucket=actions=output:2",
		"priority=40000,tcp,actions=meter:1,group:1", ingressRule, "cookie=0xffffffffffffffff,table=3,actions=drop",
	}
	m := startMemorySwitch(t, lines[4], lines[3], lines[2], lines[1], lines[0])
	m.send(1, clientFlow)
	saved, pinned := succeed(t, "flows"), succeed(t, "flows", "table=200", "--no-stats")
	expectText(t, saved, ingressRule+" # 1 packets, 60 bytes")

	expectText(t, succeed(t, "flows", "replace", os.DevNull), "installed 0 rules")
	expectText(t, succeed(t, "flows", "delete", "table=200"), "deleted 1 flow")
	if left := succeed(t, "flows") + succeed(t, "flows", "table=200"); left != "" {
		t.Fatalf("left: %s", left)
	}
	expectText(t, invokeWithInput(t, saved+pinned, "flows", "add", "--file", "-").stdout, "added 4 rules, 1 group, 1 meter")
	if got, want := succeed(t, "flows", "list", "--no-stats")+succeed(t, "flows", "table=200", "--no-stats"), strings.Join(lines, "\n")+"\n"+pinned; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	var entry control.Entry
	noError(t, json.Unmarshal([]byte(succeed(t, "flows", "table=3", "--json")), &entry))
	if entry.Cookie != "0xffffffffffffffff" || entry.Actions != "drop" {
		t.Errorf("got %+v", entry.RuleParts)
	}
}

func TestDeleteTakesWhatTheFilterLists(t *testing.T) {
	m := startMemorySwitch(t, ingressRule, transitRule, "group_id=1,type=all", "arp,actions=group:1")
	m.send(1, clientFlow)
	expectFailure(t, statusUsage, "a filter or --all", "flows", "delete", " ")
	expectFailure(t, statusFailed, "no group_id=2", "flows", "delete", "group_id=2")
	expectText(t, succeed(t, "flows", "delete", "out_port=2"), "deleted 1 rule")
	expectText(t, succeed(t, "flows", "delete", "group_id=1"), "deleted 1 rule, 1 group")
	if got := succeed(t, "flows", "--no-stats"); got != transitRule+"\n" {
		t.Errorf("left: %s", got)
	}
	expectText(t, succeed(t, "flows", "delete", "--all"), "deleted 1 rule")
	expectText(t, succeed(t, "flows", "table=200"), "tp_dst=53")
}

func TestCommandsTakePortNames(t *testing.T) {
	const rule = "in_port=core,actions=insert_flow,output:1"
	m := startMemorySwitch(t, rule)
	expectText(t, succeed(t, "flows", "in_port=core"), "in_port=2,")
	expectText(t, succeed(t, "trace", "in_port=core,udp"), "out to port 1")
	file := tempFile(t, "named.flows", rule)
	expectText(t, succeed(t, "trace", "--flows", file, "--port", "7=core", "in_port=core,udp"), "in by port 7", "out to port 1")
	expectFailure(t, statusFailed, "--port NUMBER=NAME", "trace", "--flows", file, "in_port=1")
	m.send(1, "in_port=2,udp")
	expectText(t, succeed(t, "flows", "delete", "table=200,in_port=core"), "deleted 1 flow")
}

func TestShowSaysWhichDirectionIsSlow(t *testing.T) {
	var text strings.Builder
	noError(t, printState(&text, control.State{Ports: []control.Port{{Number: 1, Advice: "why", FastRxPackets: 1}}}))
	expectText(t, text.String(), "port 1 receives on the fast path, but sending to it is slow: why")
}

func TestABadLineInstallsNothing(t *testing.T) {
	startMemorySwitch(t, transitRule)
	path := tempFile(t, "bad.flows", ingressRule+"\n\nip,actions=group:7\n")
	expectFailure(t, statusFailed, "bad.flows:3: ", "flows", "add", "--file", path)
	expectFailure(t, statusFailed, "bad.flows:3: ", "flows", "replace", path)
	if got := succeed(t, "flows", "--no-stats"); got != transitRule+"\n" {
		t.Errorf("installed: %s", got)
	}
}

func TestRuleFilesAsPeopleSaveThem(t *testing.T) {
	startMemorySwitch(t, transitRule)
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("# Kraków\r\n" + ingressRule + "\r\n")
	noError(t, err)
	for _, text := range []string{wide, "\ufeff" + ingressRule, "\n \t\n\t" + strings.ToUpper(ingressRule) + " # why\r\r"} {
		succeed(t, "flows", "replace", tempFile(t, "saved.flows", text))
		if got := succeed(t, "flows", "--no-stats"); got != ingressRule+"\n" {
			t.Errorf("%q gave %s", text, got)
		}
	}
}

func TestTraceExplainsAndChangesNothing(t *testing.T) {
	rules := []string{ingressRule, transitRule, "ip,in_port=1,nw_dst=10.0.0.0/8,actions=drop", "tcp,in_port=2,tp_dst=80,actions=drop"}
	startMemorySwitch(t, rules...)
	counters := func() string {
		return regexp.MustCompile(`(?m)^mem: .*|, \w+ old`).ReplaceAllString(succeed(t, "show")+succeed(t, "flows"), "")
	}
	before := counters()
	for args, want := range map[string]string{
		clientFlow:                       "table 0: " + ingressRule + " out to port 2: 00:00:00:00:00:00 > 00:00:00:00:00:00, label 100 ttl 64, 0.0.0.0 > 198.19.0.1 ttl 64, udp 0 > 53, 64 bytes its flow would be pinned",
		"in_port=1,ip,nw_dst=198.18.0.1": "table 0: no match near: " + ingressRule + " but the packet has nw_dst=198.18.0.1",
		"in_port=2,mpls,mpls_label=201":  "near: " + transitRule + " but the packet has mpls_label=201",
		"in_port=2 0x020000000002 02:00:00:00:00:01 8847 000C8101 45": "dropped as ttl_expired",
	} {
		live := succeed(t, append([]string{"trace"}, strings.Fields(args)...)...)
		expectText(t, live, want)
		if offline := succeed(t, append([]string{"trace", "--flows", tempFile(t, "f", strings.Join(rules, "\n"))}, strings.Fields(args)...)...); offline != live {
			t.Errorf("through the file:\n%sthrough the switch:\n%s", offline, live)
		}
	}
	if after := counters(); after != before {
		t.Errorf("before:\n%safter:\n%s", before, after)
	}
	expectFailure(t, statusUsage, "in_port=1", "trace", "tcp")
	expectFailure(t, statusUsage, "without a mask", "trace", "in_port=1,ip,nw_dst=198.19.0.0/16")
	expectFailure(t, statusUsage, "hexadecimal", "trace", "in_port=1", "abc")
	expectFailure(t, statusFailed, "no port 7", "trace", "in_port=7,ip")
	expectFailure(t, statusFailed, fmt.Sprint("to ", dataplane.MaxFrame, " bytes"), "trace", "in_port=1", strings.Repeat("00", dataplane.MaxFrame+1))
}

func TestTopPrintsASampleAndStops(t *testing.T) {
	startMemorySwitch(t, transitRule)
	expectText(t, succeed(t, "top", "--count", "1", "--interval", "100ms"), "mem: 0 flows pinned", "2 core 0 0 0 0 -")
	if lines := strings.Count(succeed(t, "top", "--count", "2", "--interval", "0.1", "--json"), "\n"); lines != 2 {
		t.Errorf("%d lines of JSON for 2 samples", lines)
	}
	expectFailure(t, statusUsage, "at least 100ms", "top", "--interval", "99ms")
	expectFailure(t, statusUsage, "from 1 to 1000", "top", "--rows", fmt.Sprint(control.MaxRows+1))
	for rate, want := range map[float64]string{0: "0", 12.34: "12.3", 999.7: "1k", 1_250_000: "1.25M"} {
		if got := scaled(rate); got != want {
			t.Errorf("scaled(%v) = %s, want %s", rate, got, want)
		}
	}
}
