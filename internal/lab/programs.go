package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/controller"
	"pepswitch/internal/netlab"
	"pepswitch/internal/rundir"
)

const (
	// controllerProgram and wiresNode cannot be the names of nodes, which start with a letter or a digit.
	controllerProgram = "_controller"
	wiresNode         = "_links"

	patience = time.Minute
	// On an emulated machine, a switch or vtysh can take over a minute to start.
	startPatience = 3 * time.Minute
	pollInterval  = 20 * time.Millisecond

	ovsBridge = "br0"
)

// program is a switch or a controller that this process started.
type program struct {
	pid   int
	ended <-chan struct{}
	kill  func()
}

func (l *Lab) startPrograms(ctx context.Context) error {
	if err := l.StartController(ctx); err != nil {
		return err
	}
	starting, ctx := errgroup.WithContext(ctx)
	// Starting a switch is mostly waiting for the kernel.
	starting.SetLimit(8 * runtime.NumCPU())
	for _, sw := range l.Switches {
		starting.Go(func() error { return l.StartSwitch(ctx, sw.Name) })
	}
	return starting.Wait()
}

// StartSwitch starts a switch again after KillSwitch, and returns when it listens.
func (l *Lab) StartSwitch(ctx context.Context, name string) error {
	sw, err := l.Switch(name)
	if err != nil {
		return err
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if sw.OVS {
		return l.startOVS(sw)
	}
	if sw.FRR {
		return l.startRouter(ctx, sw)
	}
	maxFlows := l.config.MaxFlows
	if !sw.PE {
		maxFlows = l.config.coreMaxFlows()
	}
	args := []string{"run", "--name", sw.Instance, "--dpid", fmt.Sprintf("%016x", sw.DPID), "--max-flows", fmt.Sprint(maxFlows)}
	for port := uint32(1); port <= sw.Ports; port++ {
		args = append(args, "--port", fmt.Sprintf("%d=%s", port, portName(port)))
	}
	if l.External != NoController {
		args = append(args, "--controller", "unix:"+l.switchesDial())
	}
	return l.start(ctx, sw.Name, l.namespaces[fold(sw.Name)], l.Socket(sw), slices.Concat(args, l.config.Hook.flags()))
}

// coreMaxFlows is small under a controller that is known to keep no flows in the core.
func (c Config) coreMaxFlows() int {
	if c.External != "" || c.Controller.Mode == controller.Reactive {
		return c.MaxFlows
	}
	return min(c.MaxFlows, 1024)
}

// KillSwitch ends a switch as kill -9 does. Its links keep their carrier.
func (l *Lab) KillSwitch(name string) error {
	sw, err := l.Switch(name)
	if err != nil {
		return err
	}
	return l.kill(sw.Name)
}

// KillController ends the controller as kill -9 does.
func (l *Lab) KillController() error { return l.kill(controllerProgram) }

// ControllerPid returns the id of the controller's process, or 0 if it does not run.
func (l *Lab) ControllerPid() int { return livePid(l.Dir, controllerProgram) }

// Pids returns the ids of the switches and the controller that this process started, and has not killed.
func (l *Lab) Pids() []int {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	var pids []int
	for _, program := range l.running {
		pids = append(pids, program.pid)
	}
	return pids
}

// Check returns an error, with the end of its log, if a switch or the controller has ended by itself.
func (l *Lab) Check() error {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	for name, program := range l.running {
		select {
		case <-program.ended:
			return fmt.Errorf("%s has ended:\n%s", strings.TrimPrefix(name, "_"), netlab.LastLines(l.logPath(name)))
		default:
		}
	}
	return nil
}

// Log returns what a switch has logged, or the controller if name is empty.
func (l *Lab) Log(name string) string {
	log, _ := os.ReadFile(l.logPath(cmp.Or(name, controllerProgram))) // no log reads as an empty one
	return string(log)
}

func (l *Lab) logPath(name string) string { return filepath.Join(l.Dir, name+".log") }

// start runs pepswitch, and waits until it accepts connections at socket.
func (l *Lab) start(ctx context.Context, name string, ns *netlab.Namespace, socket string, args []string) error {
	if l.config.Binary == "" {
		return errors.New("only the process that built a lab can start its programs")
	}
	cmd := exec.Command(l.config.Binary, args...)
	cmd.Env = append(os.Environ(), rundir.Variable+"="+l.SocketDir)
	if l.crowded() {
		// Further threads would only wake each other.
		cmd.Env = append(cmd.Env, "GOMAXPROCS=1")
	}
	cmd.Env = append(cmd.Env, l.config.Environment...)
	// Ctrl-C is for the lab's owner, who then ends the rest in order.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	process, err := l.launch(name, ns, cmd)
	if err != nil {
		return err
	}
	return l.waitFor(ctx, func() error {
		conn, err := net.Dial("unix", socket)
		if err != nil {
			return fmt.Errorf("%s does not listen: %w", strings.TrimPrefix(name, "_"), err)
		}
		l.calm(process.Pid())
		return conn.Close()
	})
}

// launch runs a command as one of the lab's programs, with its log.
func (l *Lab) launch(name string, ns *netlab.Namespace, cmd *exec.Cmd) (*netlab.Process, error) {
	log, err := os.OpenFile(l.logPath(name), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	start := ns.Start
	if l.Name != "" {
		start = ns.StartDaemon
	}
	process, err := start(cmd)
	if err != nil {
		return nil, err
	}
	return process, l.track(name, &program{process.Pid(), process.Done(), process.Kill})
}

func (l *Lab) startOVS(sw Switch) error {
	ovs, err := netlab.StartOVS(l.namespaces[fold(sw.Name)], netlab.OVSConfig{Dir: l.ovsDir(sw), Daemon: l.Name != ""})
	if err != nil {
		return fmt.Errorf("%s: %w", sw.Name, err)
	}
	if err := l.track(sw.Name, &program{ovs.Pid(), ovs.Done(), ovs.Close}); err != nil {
		return err
	}
	if err := ovs.AddBridge(ovsBridge, fmt.Sprintf("other_config:datapath-id=%016x", sw.DPID)); err != nil {
		return err
	}
	for port := uint32(1); port <= sw.Ports; port++ {
		if err := ovs.AddPort(ovsBridge, port, portName(port)); err != nil {
			return err
		}
	}
	if l.External == NoController {
		return nil
	}
	return ovs.Connect(ovsBridge, l.switchesDial())
}

func (l *Lab) ovsDir(sw Switch) string { return filepath.Join(l.Dir, fmt.Sprint("ovs", sw.DPID)) }

func (l *Lab) track(name string, started *program) error {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	if l.running[name] != nil {
		started.kill()
		return fmt.Errorf("%s is already running", name)
	}
	l.running[name] = started
	return writePidFile(l.Dir, name, started.pid)
}

func (l *Lab) kill(name string) error {
	l.mutex.Lock()
	program := l.running[name]
	delete(l.running, name)
	l.mutex.Unlock()
	if program == nil {
		return fmt.Errorf("this process is not running %s", name)
	}
	program.kill()
	return nil
}

func (l *Lab) stopPrograms() {
	l.mutex.Lock()
	names := slices.Collect(maps.Keys(l.running))
	l.mutex.Unlock()
	var stopping sync.WaitGroup
	for _, name := range names {
		stopping.Go(func() { _ = l.kill(name) }) // fails only if it is gone already
	}
	stopping.Wait()
}

// waitFor polls until check passes. It gives up as soon as a program ends.
func (l *Lab) waitFor(ctx context.Context, check func() error) error {
	deadline := time.Now().Add(startPatience)
	for pause := pollInterval / 4; ; pause = min(pause*2, 5*pollInterval) {
		unmet := check()
		if unmet == nil {
			return nil
		}
		if err := l.Check(); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", startPatience, unmet)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w, while %w", context.Cause(ctx), unmet)
		case <-time.After(pause):
		}
	}
}
