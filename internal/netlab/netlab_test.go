package netlab_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

const patience = time.Minute

func end(t *testing.T) netlab.End {
	t.Helper()
	return netlab.End{Namespace: netlabtest.Namespace(t), Name: "eth0"}
}

func raw(t *testing.T, end netlab.End) *netlab.RawSocket {
	t.Helper()
	socket, err := end.Namespace.OpenRaw(end.Name)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// transfer sends size bytes by TCP from a to an address of b.
func transfer(t *testing.T, a, b netlab.End, address string, size int) {
	t.Helper()
	listener, err := b.Namespace.Listen("tcp", address)
	testenv.Check(t, err)
	defer listener.Close()
	sender, err := a.Namespace.Dial(t.Context(), "tcp", address)
	testenv.Check(t, err)
	go func() {
		_, _ = sender.Write(make([]byte, size))
		_ = sender.Close()
	}()
	receiver, err := listener.Accept()
	testenv.Check(t, err)
	defer receiver.Close()
	testenv.Check(t, receiver.SetDeadline(time.Now().Add(patience)))
	if n, err := io.Copy(io.Discard, receiver); int(n) != size {
		t.Fatalf("received %d of %d bytes: %v", n, size, err)
	}
}

func address(t *testing.T, a, b netlab.End) {
	t.Helper()
	for i, end := range []netlab.End{a, b} {
		testenv.Check(t, end.Namespace.AddAddress(end.Name,
			netip.MustParsePrefix(fmt.Sprintf("198.18.0.%d/24", i+1)),
			netip.MustParsePrefix(fmt.Sprintf("2001:db8::%d/64", i+1))))
	}
}

func TestVethCarriesTCP(t *testing.T) {
	a, b := end(t), end(t)
	testenv.Check(t, netlab.AddVeth(a, b, netlab.VethOptions{MTU: 3000, Queues: 4}))
	address(t, a, b)
	transfer(t, a, b, "198.18.0.2:80", 1<<20)
	transfer(t, a, b, "[2001:db8::2]:80", 1<<20)
	for _, end := range []netlab.End{a, b} {
		link, err := end.Namespace.Link(end.Name)
		testenv.Check(t, err)
		if attrs := link.Attrs(); attrs.MTU != 3000 || attrs.NumRxQueues != 4 || attrs.NumTxQueues != 4 {
			t.Errorf("got MTU %d and %d/%d queues", attrs.MTU, attrs.NumRxQueues, attrs.NumTxQueues)
		}
	}
}

func onBothWires(t *testing.T, test func(*testing.T, netlab.Wire)) {
	t.Run("direct", func(t *testing.T) { test(t, netlab.Wire{A: end(t), B: end(t)}) })
	t.Run("bridged", func(t *testing.T) {
		test(t, netlab.Wire{A: end(t), B: end(t), Middle: netlabtest.Namespace(t), Name: "w"})
	})
}

func counters(t *testing.T, wire netlab.Wire) (toA, toB netlab.WireCounters) {
	all, err := netlab.Counters(wire)
	testenv.Check(t, err)
	return all[0][0], all[0][1]
}

func TestWirePassesFramesUnchanged(t *testing.T) {
	onBothWires(t, func(t *testing.T, wire netlab.Wire) {
		a, b := wire.A, wire.B
		testenv.Check(t, wire.Connect(netlab.WireOptions{Rate: 1e6}))
		in, out := raw(t, a), raw(t, b)
		const source = "\x02\x00\x00\x00\x00\x01"
		for name, header := range map[string]string{
			"LLDP":           "\x01\x80\xc2\x00\x00\x0e" + source + "\x88\xcc",
			"QinQ":           "\x02\x00\x00\x00\x00\x02" + source + "\x88\xa8\x00\x0a\x81\x00\x00\x14\x88\xb5",
			"MPLS to itself": source + source + "\x88\x47\x00\x01\x01\x40",
		} {
			frame := append([]byte(header), make([]byte, 50)...)
			testenv.Check(t, in.Send(frame))
			if got, err := out.Receive(patience); !bytes.Equal(got, frame) {
				t.Errorf("%s: got %x, %v", name, got, err)
			}
		}
		if frame, err := in.Receive(50 * time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("the sender received %x, %v", frame, err)
		}
	})
}

func TestWireShapes(t *testing.T) {
	onBothWires(t, func(t *testing.T, wire netlab.Wire) {
		a, b := wire.A, wire.B
		testenv.Check(t, wire.Connect(netlab.WireOptions{Rate: 8e6}))
		address(t, a, b)
		start := time.Now()
		transfer(t, a, b, "198.18.0.2:80", 200_000)
		if took := time.Since(start); took < 190*time.Millisecond {
			t.Errorf("200 kB crossed 8 Mbit/s in %v", took)
		}
		toA, toB := counters(t, wire)
		if toB.Bytes < 200_000 || toA.Bytes > 50_000 {
			t.Errorf("counted %+v towards the sender and %+v towards the receiver", toA, toB)
		}
	})
}

func TestWireDelaysOrSaysThatItCannot(t *testing.T) {
	onBothWires(t, func(t *testing.T, wire netlab.Wire) {
		const delay = 50 * time.Millisecond
		a, b := wire.A, wire.B
		err := wire.Connect(netlab.WireOptions{Rate: 8e6, Delay: delay})
		if errors.Is(err, netlab.ErrNoNetem) {
			if _, err := a.Namespace.Output(exec.Command(testenv.NeedTool(t, "tc"), "qdisc", "add", "dev", "lo", "root", "netem")); err == nil {
				t.Error("the kernel does have netem")
			}
			return
		}
		testenv.Check(t, err)
		ends := []*netlab.RawSocket{raw(t, a), raw(t, b)}
		for i, from := range ends {
			start := time.Now()
			testenv.Check(t, from.Send(bytes.Repeat([]byte{2, 0, 0, 0, 0, 1}, 10)))
			if _, err := ends[1-i].Receive(patience); err != nil || time.Since(start) < delay {
				t.Errorf("a frame took %v, error %v", time.Since(start), err)
			}
		}
		if toA, toB := counters(t, wire); toA.Packets != 1 || toB.Packets != 1 {
			t.Errorf("the shapers counted %+v and %+v", toA, toB)
		}
	})
}

func TestCutWireTakesBothEndsDown(t *testing.T) {
	onBothWires(t, func(t *testing.T, wire netlab.Wire) {
		a, b := wire.A, wire.B
		testenv.Check(t, wire.Connect(netlab.WireOptions{}))
		for _, step := range []struct {
			up    bool
			state string
		}{{false, "down\n"}, {true, "up\n"}} {
			testenv.Check(t, wire.SetUp(step.up))
			for _, end := range []netlab.End{a, b} {
				testenv.Eventually(t, "the link to be "+step.state, func() bool {
					got, _ := end.Namespace.Output(exec.Command("cat", "/sys/class/net/eth0/operstate"))
					return strings.HasSuffix(got, step.state) // or lowerlayerdown
				})
			}
		}
	})
}

func TestNamedNamespace(t *testing.T) {
	testenv.NeedRoot(t)
	name := fmt.Sprintf("netlab-test-%d", os.Getpid())
	ns, err := netlab.NewNamedNamespace(name)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = netlab.DeleteNamespace(name) })
	testenv.Check(t, ns.SetMTU("lo", 1234))
	ns.Close()
	if _, err := netlab.NewNamedNamespace(name); !errors.Is(err, fs.ErrExist) {
		t.Errorf("a second namespace of that name: %v", err)
	}
	ns, err = netlab.OpenNamespace(name)
	testenv.Check(t, err)
	defer ns.Close()
	if lo, err := ns.Link("lo"); err != nil || lo.Attrs().MTU != 1234 {
		t.Errorf("opened another namespace: %v, %v", lo, err)
	}
	testenv.Check(t, netlab.DeleteNamespace(name))
	if _, err := netlab.OpenNamespace(name); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("after deletion: %v", err)
	}
}

func TestStartReportsAMissingProgram(t *testing.T) {
	if _, err := netlabtest.Namespace(t).Start(exec.Command("/no/such/program")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestOpenVSwitchForwards(t *testing.T) {
	testenv.NeedTool(t, "ovs-vswitchd")
	a, b, middle := end(t), end(t), netlabtest.Namespace(t)
	ovs, err := netlab.StartOVS(middle, netlab.OVSConfig{Dir: t.TempDir()})
	testenv.Check(t, err)
	defer ovs.Close()
	testenv.Check(t, ovs.AddBridge("br0"))
	for i, host := range []netlab.End{a, b} {
		port := netlab.End{Namespace: middle, Name: fmt.Sprint("p", i+1)}
		testenv.Check(t, netlab.AddVeth(host, port, netlab.VethOptions{}))
		testenv.Check(t, ovs.AddPort("br0", uint32(i+1), port.Name))
	}
	if err := ovs.AddPort("br0", 3, "absent"); err == nil || !strings.Contains(err.Error(), "absent") {
		t.Errorf("adding a missing interface: %v", err)
	}
	_, err = ovs.Ofctl("add-flow", "br0", "in_port=1,actions=output:2")
	testenv.Check(t, err)
	_, err = ovs.Appctl("revalidator/wait")
	testenv.Check(t, err)
	out := raw(t, b)
	frame := append([]byte("\x02\x00\x00\x00\x00\x02\x02\x00\x00\x00\x00\x01\x88\xb5"), make([]byte, 50)...)
	testenv.Check(t, raw(t, a).Send(frame))
	if got, err := out.Receive(patience); !bytes.Equal(got, frame) {
		t.Errorf("got %x, %v", got, err)
	}

	testenv.Check(t, ovs.Signal(os.Kill))
	<-ovs.Done()
	testenv.WantText(t, fmt.Sprint(ovs.Signal(os.Kill)), "ovs-vswitchd has ended (signal: killed)")
}
