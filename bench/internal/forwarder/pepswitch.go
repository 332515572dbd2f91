package forwarder

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"pepswitch/bench/internal/traffic"
	"pepswitch/dataplane"
	"pepswitch/internal/control"
	"pepswitch/internal/netlab"
	"pepswitch/internal/rundir"
	"pepswitch/openflow"
)

const startTimeout = time.Minute

// process is the real `pepswitch run`, with its sockets, rules and log in a folder of its own.
type process struct {
	*netlab.Process
	dir string
}

func startPepswitch(ctx context.Context, kind Kind, config Config) (Switch, error) {
	dir, err := os.MkdirTemp("", "pepswitch-bench")
	if err != nil {
		return nil, err
	}
	p := &process{dir: dir}
	if err := p.start(ctx, kind, config); err != nil {
		log, _ := os.ReadFile(p.path("log")) // there is none if it never ran
		p.Close()
		return nil, fmt.Errorf("start %s: %w\n%s", config.Binary, err, log)
	}
	return p, nil
}

func (p *process) path(name string) string { return filepath.Join(p.dir, name) }

func (p *process) start(ctx context.Context, kind Kind, config Config) error {
	if err := os.WriteFile(p.path("rules"), []byte(config.Rules), 0o600); err != nil {
		return err
	}
	log, err := os.Create(p.path("log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(config.Binary, append([]string{"run", "--flows", p.path("rules")}, arguments(kind, config)...)...)
	cmd.Env, cmd.Stderr = append(os.Environ(), rundir.Variable+"="+p.dir), log
	if p.Process, err = config.Namespace.Start(cmd); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	for !p.ready(ctx) {
		select {
		case <-p.Done():
			return fmt.Errorf("it ended at once (%v)", cmd.ProcessState)
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

func arguments(kind Kind, config Config) []string {
	args := []string{"--port", fmt.Sprintf("%d=%s", traffic.InPort, config.In), "--port", fmt.Sprintf("%d=%s", traffic.OutPort, config.Out)}
	var cpus []string
	for _, cpu := range config.CPUs {
		cpus = append(cpus, strconv.Itoa(cpu))
	}
	if len(cpus) > 0 {
		args = append(args, "--cpus", strings.Join(cpus, ","))
	}
	if len(cpus) > 0 && kind == Pepswitch && hasHooks(config.Binary) {
		args = append(args, "--hook", "xdp")
	}
	if config.Flows > dataplane.DefaultMaxFlows {
		args = append(args, "--max-flows", strconv.Itoa(config.Flows))
	}
	if kind != Pepswitch {
		args = append(args, "--fastpath", "off")
	}
	if kind == PepswitchPoll {
		args = append(args, "--busy-poll")
	}
	return args
}

// hasHooks reports whether a build has --hook. Older ones are always on XDP.
func hasHooks(binary string) bool {
	help, _ := exec.Command(binary, "run", "--help").Output() // starting it will report the error
	return bytes.Contains(help, []byte("--hook"))
}

// ready reports whether the switch answers, and has both its ports.
func (p *process) ready(ctx context.Context) bool {
	client, err := p.Connect(ctx, openflow.ClientConfig{})
	if err != nil {
		return false
	}
	defer client.Close()
	ports, err := client.Ports(ctx)
	return err == nil && len(ports) == 2
}

func (p *process) Connect(ctx context.Context, config openflow.ClientConfig) (*openflow.Client, error) {
	return connect(ctx, p.path(filepath.Base(rundir.OpenFlowSocket(rundir.DefaultName))), config)
}

func (p *process) Status(ctx context.Context) (Status, error) {
	socket := p.path(filepath.Base(rundir.ControlSocket(rundir.DefaultName)))
	state, err := control.DialSocket(rundir.DefaultName, socket).State(ctx)
	if err != nil {
		return Status{}, err
	}
	status := Status{Flows: state.DFT.Active}
	for _, event := range state.Events {
		if event.Name == "flow_pinned" {
			status.Pinned = event.Value
		}
	}
	for _, port := range state.Ports {
		if port.Number == traffic.InPort {
			status.Hook, status.Received, status.Fast = cmp.Or(port.Hook, "xdp"), port.RxPackets, port.FastRxPackets
			if status.Hook == "xdp" {
				status.XDPMode = port.XDPMode
			}
		}
	}
	return status, nil
}

func (p *process) WarmUp(_ context.Context, sendEachFlow func() error) error { return sendEachFlow() }

func (p *process) Pause() error  { return p.Signal(syscall.SIGSTOP) }
func (p *process) Resume() error { return p.Signal(syscall.SIGCONT) }

func (p *process) Close() {
	if p.Process != nil {
		p.Kill()
	}
	_ = os.RemoveAll(p.dir)
}
