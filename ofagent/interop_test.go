package ofagent

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

// osKen returns the command that runs an application of examples/, listening on loopback.
func osKen(t *testing.T, example, port string) *exec.Cmd {
	python := testenv.NeedPython(t, "os_ken")
	return exec.Command(python, "-B", "-c", "from os_ken.cmd import manager; manager.main()",
		"--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", port, testenv.Root(t, "examples", example))
}

func TestInsertFlowExample(t *testing.T) {
	t.Parallel()
	port := testenv.ReservePort(t)
	app := osKen(t, "insert_flow.py", port)
	log, err := app.StderrPipe()
	testenv.Check(t, err)
	testenv.Check(t, app.Start())
	timer := time.AfterFunc(patience, func() { _ = app.Process.Kill() })
	defer func() { timer.Reset(0); _ = app.Wait() }()

	r := newRig(t, Config{})
	testenv.Check(t, r.agent.Connect("tcp:127.0.0.1:"+port))
	testenv.Eventually(t, "the application's rule", func() bool { return r.sw.Rules().Len(0) == 1 })
	r.inject(1, udpFrame(4321, 60))
	if got := topLabel(r.forwarded(2)); got != 100 {
		t.Errorf("the label is %d", got)
	}
	const want = "pinned: in_port=1 eth_type=2048 ip_proto=17 ipv4_src=198.18.0.1 ipv4_dst=198.19.0.1 udp_src=4321 udp_dst=9 packets=1"
	var printed []string
	for lines := bufio.NewScanner(log); lines.Scan(); printed = append(printed, lines.Text()) {
		if lines.Text() == want {
			return
		}
	}
	t.Errorf("the application printed only:\n%s", strings.Join(printed, "\n"))
}

func TestRealControllersCarryPingAndTCP(t *testing.T) {
	testenv.NeedRoot(t)
	testController := func(version string) func(*testing.T) *exec.Cmd {
		return func(t *testing.T) *exec.Cmd {
			return exec.Command(testenv.NeedTool(t, "ovs-testcontroller"), "-O", version, "--unixctl=none", "ptcp:6653:127.0.0.1")
		}
	}
	for name, controller := range map[string]func(*testing.T) *exec.Cmd{
		"ovs-testcontroller 1.0": testController("OpenFlow10"),
		"ovs-testcontroller 1.3": testController("OpenFlow13"),
		"os-ken learning switch": func(t *testing.T) *exec.Cmd { return osKen(t, "learning_switch.py", "6653") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hosts, socket := threeHosts(t, controller(t))
			for i, from := range hosts {
				next := (i + 1) % len(hosts)
				testenv.Eventually(t, "an answer to ping", func() bool {
					_, err := from.Output(exec.Command(testenv.NeedTool(t, "ping"), "-c1", "-W0.3", hostAddress(next).String()))
					return err == nil
				})
				transfer(t, from, hosts[next], hostAddress(next))
			}

			// The data went by rules that the controller installed, and not through the controller.
			stream, err := of.Dial(t.Context(), socket, nil)
			testenv.Check(t, err)
			client, err := of.NewClient(t.Context(), stream, of.ClientConfig{}) // which passes over late PACKET_INs
			testenv.Check(t, err)
			defer client.Close()
			flows, err := client.Flows(t.Context(), of.NewFlowStatsRequest(of.TableAll))
			testenv.Check(t, err)
			var learned uint64
			for _, flow := range flows {
				if flow.Priority > 0 {
					learned += flow.Bytes
				}
			}
			if learned < transferSize {
				t.Errorf("learned rules carried only %d bytes", learned)
			}
		})
	}
}

func hostAddress(i int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)}) }

// threeHosts runs the pepswitch command and a controller between three hosts, and returns them and the switch's socket.
func threeHosts(t *testing.T, controller *exec.Cmd) (hosts []*netlab.Namespace, socket string) {
	folder, err := os.MkdirTemp("", "of")
	testenv.Check(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(folder) })
	middle := netlabtest.Namespace(t)
	run := exec.Command(testenv.Binary(t), "run", "--controller", "tcp:127.0.0.1")
	run.Env = append(os.Environ(), rundir.Variable+"="+folder)
	for i := range 3 {
		host, port := netlabtest.Namespace(t), fmt.Sprint("port", i)
		testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: middle, Name: port}, netlab.End{Namespace: host, Name: "eth0"}, netlab.VethOptions{}))
		testenv.Check(t, host.AddAddress("eth0", netip.PrefixFrom(hostAddress(i), 24)))
		hosts, run.Args = append(hosts, host), append(run.Args, "--port", port)
	}
	for _, cmd := range []*exec.Cmd{controller, run} {
		var log bytes.Buffer
		cmd.Stderr = &log
		process, err := middle.Start(cmd)
		testenv.Check(t, err)
		t.Cleanup(func() {
			if process.Kill(); t.Failed() {
				t.Log(log.String())
			}
		})
	}
	return hosts, "unix:" + folder + "/pep0.sock"
}

const transferSize = 4 << 20

func transfer(t *testing.T, from, to *netlab.Namespace, address netip.Addr) {
	listener, err := to.Listen("tcp", address.String()+":0")
	testenv.Check(t, err)
	defer listener.Close()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	sender, err := from.Dial(ctx, "tcp", listener.Addr().String())
	testenv.Check(t, err)
	sent := bytes.Repeat([]byte("0123456789abcdef"), transferSize/16)
	go func() {
		_, _ = sender.Write(sent) // a failure shows at the other end
		_ = sender.Close()
	}()
	receiver, err := listener.Accept()
	testenv.Check(t, err)
	defer receiver.Close()
	testenv.Check(t, receiver.SetDeadline(time.Now().Add(patience)))
	if got, err := io.ReadAll(receiver); err != nil || !bytes.Equal(got, sent) {
		t.Fatalf("received %d bytes, %v", len(got), err)
	}
}
