package netlab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"
)

// OVSConfig describes a private Open vSwitch.
type OVSConfig struct {
	Dir      string   // for its database, sockets and logs; a short path, since sockets live there
	Settings []string // for the Open_vSwitch table, such as "other_config:pmd-cpu-mask=2"
	Daemon   bool     // outlive this process
}

// OVS is an Open vSwitch with its own database. It shares nothing with one that the machine runs.
type OVS struct {
	ns        *Namespace
	config    OVSConfig
	processes []*Process // the database, then the switch
}

// On an emulated machine, ovs-vswitchd can take a minute to start.
const ovsTimeout = 3 * time.Minute

// HaveOVS returns an error that says what to install, unless Open vSwitch is.
func HaveOVS() error {
	for _, program := range []string{"ovsdb-tool", "ovsdb-server", "ovs-vswitchd", "ovs-vsctl"} {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%s is not installed (Debian: apt install openvswitch-switch): %w", program, exec.ErrNotFound)
		}
	}
	return nil
}

// StartOVS starts Open vSwitch in a namespace, with an empty database.
func StartOVS(ns *Namespace, config OVSConfig) (*OVS, error) {
	if err := HaveOVS(); err != nil {
		return nil, err
	}
	ovs := &OVS{ns: ns, config: config}
	if err := ovs.start(); err != nil {
		ovs.Close()
		return nil, fmt.Errorf("start Open vSwitch (logs in %s): %w", config.Dir, err)
	}
	return ovs, nil
}

// AddBridge adds an OpenFlow 1.3 bridge on the userspace datapath, with no rules. Settings are further
// columns, such as "other_config:datapath-id=0000000000000001".
func (o *OVS) AddBridge(name string, settings ...string) error {
	_, err := o.Vsctl(append([]string{"add-br", name, "--", "set", "bridge", name,
		"datapath_type=netdev", "protocols=OpenFlow13", "fail_mode=secure"}, settings...)...)
	return err
}

// AddPort adds an interface to a bridge. Settings are further columns, such as "type=afxdp".
func (o *OVS) AddPort(bridge string, number uint32, ifname string, settings ...string) error {
	_, err := o.Vsctl(append([]string{"add-port", bridge, ifname, "--", "set", "interface", ifname,
		fmt.Sprintf("ofport_request=%d", number)}, settings...)...)
	if err != nil {
		return err
	}
	// ovs-vsctl succeeds even when the switch could not open the interface.
	problem, err := o.Vsctl("get", "interface", ifname, "error")
	if err == nil && problem != "[]\n" {
		return fmt.Errorf("add %s to Open vSwitch: %s", ifname, problem)
	}
	return err
}

// Connect points a bridge at the controller that listens on a unix socket.
func (o *OVS) Connect(bridge, socket string) error {
	// Open vSwitch wants its controllers' sockets in its own folder.
	link := filepath.Join(o.config.Dir, bridge+".controller")
	if err := errors.Join(ignoreMissing(os.Remove(link)), os.Symlink(socket, link)); err != nil {
		return err
	}
	_, err := o.Vsctl("set-controller", bridge, "unix:"+link,
		"--", "set", "controller", bridge, "connection_mode=out-of-band", "max_backoff=1000")
	return err
}

// Vsctl runs ovs-vsctl, which returns when the switch has applied the change.
func (o *OVS) Vsctl(args ...string) (string, error) { return o.run("ovs-vsctl", args...) }

// Ofctl runs ovs-ofctl with OpenFlow 1.3.
func (o *OVS) Ofctl(args ...string) (string, error) {
	return o.run("ovs-ofctl", append([]string{"-O", "OpenFlow13"}, args...)...)
}

// Appctl runs ovs-appctl against the switch.
func (o *OVS) Appctl(args ...string) (string, error) { return o.run("ovs-appctl", args...) }

// Socket returns the path of a bridge's OpenFlow socket.
func (o *OVS) Socket(bridge string) string { return filepath.Join(o.config.Dir, bridge+".mgmt") }

func (o *OVS) vswitchd() *Process { return o.processes[len(o.processes)-1] }

// Pid returns the id of ovs-vswitchd.
func (o *OVS) Pid() int { return o.vswitchd().Pid() }

// Done is closed when ovs-vswitchd has ended.
func (o *OVS) Done() <-chan struct{} { return o.vswitchd().Done() }

// Signal sends ovs-vswitchd a signal. If it has ended, the error says how.
func (o *OVS) Signal(signal os.Signal) error {
	err := o.vswitchd().Signal(signal)
	if errors.Is(err, os.ErrProcessDone) {
		<-o.Done()
		return fmt.Errorf("ovs-vswitchd has ended (%v):\n%s", o.vswitchd().cmd.ProcessState, LastLines(filepath.Join(o.config.Dir, "ovs-vswitchd.log")))
	}
	return err
}

// Close ends Open vSwitch. Its XDP programs stay attached until their interfaces go.
func (o *OVS) Close() {
	for _, process := range slices.Backward(o.processes) {
		process.Kill()
	}
}

func (o *OVS) start() error {
	if err := os.MkdirAll(o.config.Dir, 0o700); err != nil {
		return err
	}
	database := filepath.Join(o.config.Dir, "conf.db")
	if err := ignoreMissing(os.Remove(database)); err != nil {
		return err
	}
	if _, err := o.run("ovsdb-tool", "create", database); err != nil {
		return err
	}
	socket := filepath.Join(o.config.Dir, "db.sock")
	if err := ignoreMissing(os.Remove(socket)); err != nil {
		return err
	}
	if err := o.spawn("ovsdb-server", database, "--remote=punix:"+socket); err != nil {
		return err
	}
	// ovs-vsctl --retry would wait a whole second before its second attempt.
	deadline := time.Now().Add(ovsTimeout)
	for _, err := os.Stat(socket); err != nil; _, err = os.Stat(socket) {
		if time.Now().After(deadline) {
			return err
		}
		time.Sleep(5 * time.Millisecond)
	}
	setup := []string{"--retry", "--no-wait", "init"}
	if len(o.config.Settings) > 0 {
		setup = append(append(setup, "--", "set", "Open_vSwitch", "."), o.config.Settings...)
	}
	if _, err := o.Vsctl(setup...); err != nil {
		return err
	}
	return o.spawn("ovs-vswitchd", "--disable-system")
}

func (o *OVS) spawn(program string, args ...string) error {
	start := o.ns.Start
	if o.config.Daemon {
		start = o.ns.StartDaemon
	}
	process, err := start(o.command(context.Background(), program, append(args, "--pidfile", "--log-file")...))
	if err != nil {
		return err
	}
	o.processes = append(o.processes, process)
	return nil
}

func (o *OVS) run(program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), ovsTimeout)
	defer cancel()
	return o.ns.Output(o.command(ctx, program, args...))
}

func (o *OVS) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = os.Environ()
	for _, name := range []string{"OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"} {
		cmd.Env = append(cmd.Env, name+"="+o.config.Dir)
	}
	return cmd
}
