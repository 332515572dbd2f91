// Package operator_test runs the built program on veths, as an operator would.
package operator_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pepswitch/internal/control"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/rundir"
	"pepswitch/internal/testenv"
)

const name = "pep0"

// A rig is a switch's namespace with interfaces p1 to p3, and raw sockets on their peers.
type rig struct {
	t       *testing.T
	binary  string
	dir     string
	ns      *netlab.Namespace
	wires   map[uint32]*netlab.RawSocket
	process *netlab.Process
}

func newRig(t *testing.T) *rig {
	testenv.NeedRoot(t)
	testenv.PrivateRunDir(t)
	r := &rig{t: t, binary: testenv.Binary(t), dir: t.TempDir(), wires: map[uint32]*netlab.RawSocket{}}
	r.ns = netlabtest.Namespace(t)
	var err error
	for port := uint32(1); port <= 3; port++ {
		near, far := netlab.End{Namespace: r.ns, Name: fmt.Sprint("p", port)}, netlab.End{Namespace: r.ns, Name: fmt.Sprint("h", port), GRO: true}
		testenv.Check(t, netlab.AddVeth(near, far, netlab.VethOptions{}))
		r.wires[port], err = r.ns.OpenRaw(far.Name)
		testenv.Check(t, err)
		t.Cleanup(func() { r.wires[port].Close() })
	}
	return r
}

func (r *rig) path(file string) string { return filepath.Join(r.dir, file) }

func (r *rig) write(file, text string) string {
	testenv.Check(r.t, os.WriteFile(r.path(file), []byte(text), 0o600))
	return r.path(file)
}

// start returns as soon as the OpenFlow socket accepts, which is to mean that the switch forwards.
func (r *rig) start(rules string, args ...string) {
	log, err := os.Create(r.path("log"))
	testenv.Check(r.t, err)
	defer log.Close()
	cmd := exec.Command(r.binary, append([]string{"run", "--max-flows", "1000", "--idle-timeout", "600", "--flows", r.write("rules", rules)}, args...)...)
	cmd.Stderr = log
	r.process, err = r.ns.Start(cmd)
	testenv.Check(r.t, err)
	r.t.Cleanup(func() {
		r.process.Kill()
		if r.t.Failed() {
			r.t.Log(r.log())
		}
	})
	testenv.Eventually(r.t, "the switch", func() bool {
		conn, err := net.Dial("unix", rundir.OpenFlowSocket(name))
		return err == nil && conn.Close() == nil
	})
}

func (r *rig) log() string {
	text, err := os.ReadFile(r.path("log"))
	testenv.Check(r.t, err)
	return string(text)
}

// run runs a program outside the switch's namespace.
func (r *rig) run(program string, args ...string) string {
	r.t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		r.t.Fatalf("%s %q: %v\n%s%s", program, args, err, out, stderr.String())
	}
	return string(out)
}

func (r *rig) pepswitch(args ...string) string {
	r.t.Helper()
	return r.run(r.binary, args...)
}

func (r *rig) state() control.State {
	state, err := control.Dial(name).State(r.t.Context())
	testenv.Check(r.t, err)
	return state
}

func (r *rig) send(fields string) {
	packet, err := control.ParsePacket(fields, "", nil)
	testenv.Check(r.t, errors.Join(err, r.wires[packet.Port].Send(packet.Frame)))
}

func (r *rig) receive(port uint32) []byte {
	r.t.Helper()
	frame, err := r.wires[port].Receive(30 * time.Second)
	testenv.Check(r.t, err)
	return frame
}
