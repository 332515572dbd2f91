package install_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

func unitCapabilities(t *testing.T) []string {
	unit := read(t, testenv.Root(t, "scripts", "packaging", "pepswitch.service"))
	return strings.Fields(regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)$`).FindStringSubmatch(unit)[1])
}

// service is a switch between two hosts, started from a configuration file with only some capabilities.
type service struct {
	*netlab.Process
	client *control.Client
	home   *netlab.Namespace
	sender *netlab.RawSocket
	dir    string
}

func newService(t *testing.T) *service {
	testenv.NeedRoot(t)
	s, hosts := &service{home: netlabtest.Namespace(t), dir: t.TempDir()}, netlabtest.Namespace(t)
	for _, n := range []string{"1", "2"} {
		testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: hosts, Name: "h" + n, GRO: true}, netlab.End{Namespace: s.home, Name: "p" + n}, netlab.VethOptions{}))
	}
	var err error
	s.sender, err = hosts.OpenRaw("h1")
	testenv.Check(t, err)
	t.Cleanup(func() { s.sender.Close() })
	s.client = control.DialSocket("pep0", filepath.Join(s.dir, "pep0.ctl"))
	return s
}

// start returns when the switch is ready or has ended.
func (s *service) start(t *testing.T, capabilities []string, settings string) (state control.State, ready bool) {
	const rules = "udp,nw_dst=198.19.0.0/16,actions=insert_flow(idle_timeout=600),push_mpls:0x8847,set_field:100->mpls_label,output:2\n"
	testenv.Check(t, os.WriteFile(filepath.Join(s.dir, "pe.flows"), []byte(rules), 0o600))
	config := filepath.Join(s.dir, "pepswitch.yaml")
	testenv.Check(t, os.WriteFile(config, []byte("port: [1=p1, 2=p2]\nflows: pe.flows\nmax-flows: 1000\n"+settings), 0o600))
	log, err := os.Create(filepath.Join(s.dir, "log"))
	testenv.Check(t, err)
	defer log.Close()

	bound := "-all" + strings.ToLower(strings.ReplaceAll(strings.Join(capabilities, ""), "CAP_", ",+"))
	command := exec.Command(testenv.NeedTool(t, "prlimit"), "--memlock=65536", testenv.NeedTool(t, "setpriv"), "--bounding-set="+bound,
		"--inh-caps=-all", "--no-new-privs", "--pdeathsig=KILL", testenv.Binary(t), "run", "--config", config)
	command.Env, command.Stderr = []string{"PEPSWITCH_RUNDIR=" + s.dir}, log
	s.Process, err = s.home.Start(command)
	testenv.Check(t, err)
	t.Cleanup(s.Kill)
	testenv.Eventually(t, "the switch to be ready or to end", func() bool {
		select {
		case <-s.Done():
			return true
		default:
			state, err = s.client.State(t.Context())
			ready = err == nil
			return ready
		}
	})
	return state, ready
}

// sendRound sends one 60-byte frame of each flow, and waits until the switch has sent them on.
func (s *service) sendRound(t *testing.T, flows int) (state control.State) {
	before, err := s.client.State(t.Context())
	testenv.Check(t, err)
	for n := range uint16(flows) {
		testenv.Check(t, s.sender.Send(dataplane.BuildFrame(&flowtable.Header{
			EthDst: 2 << 40, EthSrc: 2<<40 | 1, EthType: 0x0800, IPProto: 17, IPv4Src: 0xc6120001, IPv4Dst: 0xc6130001, SrcPort: 1000 + n, DstPort: 9,
		})))
	}
	testenv.Eventually(t, "the frames to leave", func() bool {
		state, err = s.client.State(t.Context())
		testenv.Check(t, err)
		return state.Ports[1].TxPackets == before.Ports[1].TxPackets+uint64(flows)
	})
	return state
}

func TestTheUnitsCapabilitiesSuffice(t *testing.T) {
	s := newService(t)
	if _, ready := s.start(t, unitCapabilities(t), ""); !ready {
		t.Fatal(read(t, s.dir, "log"))
	}
	testenv.Eventually(t, "the fast path to forward", func() bool { return s.sendRound(t, 10).Ports[1].FastTxPackets > 0 })
	testenv.Check(t, s.Stop())
}

func TestEachOfTheUnitsCapabilitiesIsNeeded(t *testing.T) {
	all := unitCapabilities(t)
	for i, capability := range all {
		t.Run(capability, func(t *testing.T) {
			s := newService(t)
			state, ready := s.start(t, slices.Delete(slices.Clone(all), i, i+1), "hook: xdp\n")
			if ready && state.Ports[1].Fast {
				t.Error("the switch does without it")
			}
			testenv.WantText(t, read(t, s.dir, "log"), capability)
		})
	}
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	for _, name := range []string{"pepswitch.service", "pepswitch-controller.service"} {
		unit := read(t, testenv.Root(t, "scripts", "packaging", name))
		path := filepath.Join(t.TempDir(), name)
		testenv.Check(t, os.WriteFile(path, []byte(strings.ReplaceAll(unit, "@BINDIR@", filepath.Dir(testenv.Binary(t)))), 0o644))
		if complaints := run(t, "systemd-analyze", "verify", "--man=no", path); strings.Contains(complaints, name) {
			t.Error(complaints)
		}
	}
}

func TestNfdumpTotalsEqualTheTraffic(t *testing.T) {
	s := newService(t)
	collected := t.TempDir()
	collector, err := s.home.Start(exec.Command(testenv.NeedTool(t, "nfcapd"), "-b", "127.0.0.1", "-p", "4739", "-w", collected))
	testenv.Check(t, err)
	defer collector.Kill()
	// The socket's line in /proc has its port, then its state, and then the bytes that wait in it.
	drained := func() bool {
		sockets, err := s.home.Output(exec.Command("cat", "/proc/net/udp"))
		testenv.Check(t, err)
		return strings.Contains(sockets, ":1283 00000000:0000 07 00000000:00000000")
	}
	testenv.Eventually(t, "nfcapd to listen", drained)
	if _, ready := s.start(t, unitCapabilities(t), "ipfix: 127.0.0.1\nipfix-active-timeout: 1\n"); !ready {
		t.Fatal(read(t, s.dir, "log"))
	}

	const flows = 100
	s.sendRound(t, flows)
	s.sendRound(t, flows)
	testenv.Eventually(t, "an active timeout", func() bool {
		state, err := s.client.State(t.Context())
		testenv.Check(t, err)
		sent, _ := state.Count("ipfix_sent")
		return sent >= flows
	})
	s.sendRound(t, flows)
	testenv.Check(t, s.Stop())
	testenv.Eventually(t, "nfcapd to read everything", drained)
	testenv.Check(t, collector.Stop())

	// Three packets of each flow, each with 46 bytes after its Ethernet header.
	totals := run(t, "nfdump", "-R", collected, "-q", "-N", "-A", "srcip,dstip", "-o", "fmt:%sa %da %pkt %byt", "mpls label1 100 and in if 1 and out if 2")
	if got, want := strings.Join(strings.Fields(totals), " "), "198.18.0.1 198.19.0.1 300 13800"; got != want {
		t.Errorf("got %q, want %q\n%s", got, want, run(t, "nfdump", "-R", collected, "-c", "1", "-o", "raw"))
	}
}
