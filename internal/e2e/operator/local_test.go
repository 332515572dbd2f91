package operator_test

import (
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

func ip(t *testing.T, ns *netlab.Namespace, command string) string {
	t.Helper()
	output, err := ns.Output(exec.Command(testenv.NeedTool(t, "ip"), strings.Fields(command)...))
	testenv.Check(t, err)
	return output
}

func TestControllerInBandThroughLocal(t *testing.T) {
	for _, fastPath := range []string{"auto", "off"} {
		t.Run(fastPath, func(t *testing.T) {
			r, far := newRig(t), netlabtest.Namespace(t)
			testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: r.ns, Name: "up"}, netlab.End{Namespace: far, Name: "eth0"}, netlab.VethOptions{}))
			ip(t, far, "address add 198.18.0.2/24 dev eth0")
			listen := func(in *netlab.Namespace, address string) (listener net.Listener) {
				testenv.Check(t, in.Do(func() (err error) { listener, err = net.Listen("tcp", address); return err }))
				t.Cleanup(func() { listener.Close() })
				testenv.Check(t, listener.(*net.TCPListener).SetDeadline(time.Now().Add(time.Minute)))
				return listener
			}
			controller := listen(far, "198.18.0.2:6653")
			r.start("in_port=br0,actions=normal\nin_port=up,actions=normal", "--port", "up", "--local", "br0", "--fastpath", fastPath,
				"--controller", "tcp:198.18.0.2")
			if local := r.state().Ports[1]; local.LinkUp || local.Name != "br0" {
				t.Errorf("LOCAL begins as %+v", local)
			}
			ip(t, r.ns, "address add 198.18.0.1/24 dev br0")
			ip(t, r.ns, "link set br0 up")

			stream, err := controller.Accept()
			testenv.Check(t, err)
			client, err := of.NewClient(t.Context(), stream, of.ClientConfig{})
			testenv.Check(t, err)
			defer client.Close()
			flows, err := client.Flows(t.Context(), of.NewFlowStatsRequest(of.TableAll))
			if err != nil || len(flows) != 2 || flows[0].Packets == 0 || flows[1].Packets == 0 {
				t.Errorf("the controller reads %+v, %v", flows, err)
			}

			// The box can be reached too, with frames of full size in both directions.
			server := listen(r.ns, "198.18.0.1:7")
			go func() {
				if conn, err := server.Accept(); err == nil {
					_, _ = io.Copy(conn, conn)
					conn.Close()
				}
			}()
			var conn net.Conn
			testenv.Check(t, far.Do(func() (err error) { conn, err = net.Dial("tcp", "198.18.0.1:7"); return err }))
			defer conn.Close()
			testenv.Check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
			const size = 1 << 20
			go func() { _, _ = conn.Write(make([]byte, size)) }()
			_, err = io.ReadFull(conn, make([]byte, size))
			testenv.Check(t, err)

			address := r.state().Ports[1].MAC
			if table := strings.Join(strings.Fields(r.pepswitch("show", "--macs")), " "); !strings.Contains(table, "LOCAL 0 "+address) {
				t.Errorf("the table is %s", table)
			}
			if shown := r.ofctl("show"); !strings.Contains(shown, "LOCAL(br0): addr:"+address) {
				t.Errorf("ovs-ofctl shows %s", shown)
			}
			r.process.Kill()
			testenv.Eventually(t, "the end of the interface", func() bool { return !strings.Contains(ip(t, r.ns, "link"), "br0") })
		})
	}
}

func TestLocalTakesNoOtherInterface(t *testing.T) {
	r := newRig(t)
	ip(t, r.ns, "tuntap add mode tap name taken")
	for local, want := range map[string]string{"taken": "has that name already", "sixteen-bytes-ab": "1 to 15 bytes"} {
		output, err := r.ns.Output(exec.Command(r.binary, "run", "--max-flows", "10", "--local", local))
		if err == nil || !strings.Contains(err.Error()+output, want) {
			t.Errorf("got %q, %v", output, err)
		}
	}
	r.start("actions=normal", "--local", "br0")
	ip(t, r.ns, "link set br0 mtu 9000 up")
	testenv.Eventually(t, "the new MTU", func() bool { local := r.state().Ports[0]; return local.LinkUp && local.MTU == 9000 })
	ip(t, r.ns, "link delete br0")
	testenv.Eventually(t, "the link to fall", func() bool { return !r.state().Ports[0].LinkUp })
}
