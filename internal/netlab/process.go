package netlab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopGrace is how long a process has between SIGTERM and SIGKILL.
const stopGrace = 5 * time.Second

// Process is a program that runs in a namespace.
type Process struct {
	cmd  *exec.Cmd
	done chan struct{}
	err  error
}

// Start runs a command in the namespace, with a /sys that shows the namespace's interfaces and a
// private BPF file system. The kernel kills it when this process ends, however that happens.
// Call the Process's Wait, not the command's.
func (ns *Namespace) Start(cmd *exec.Cmd) (*Process, error) {
	processAttributes(cmd).Pdeathsig = syscall.SIGKILL
	return ns.start(cmd)
}

// StartDaemon is like Start, but the command outlives this process and its terminal.
func (ns *Namespace) StartDaemon(cmd *exec.Cmd) (*Process, error) {
	processAttributes(cmd).Setsid = true
	return ns.start(cmd)
}

// Output runs a command in the namespace to its end, and returns its standard output and error together.
func (ns *Namespace) Output(cmd *exec.Cmd) (string, error) {
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	process, err := ns.Start(cmd)
	if err != nil {
		return "", err
	}
	if err := process.Wait(); err != nil {
		return output.String(), fmt.Errorf("%s: %w: %s", cmd, err, bytes.TrimSpace(output.Bytes()))
	}
	return output.String(), nil
}

// Exec replaces this process by a command in the namespace, which so gets its terminal and its signals, and
// gives its exit status. It returns only if that fails.
func (ns *Namespace) Exec(args []string) error {
	path, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	return ns.Do(func() error {
		if err := mountOwnSysfs(); err != nil {
			return fmt.Errorf("mount /sys for %s: %w", path, err)
		}
		return fmt.Errorf("run %s: %w", path, syscall.Exec(path, args, os.Environ()))
	})
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the process to end, and returns what exec.Cmd.Wait did.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Signal sends the process a signal.
func (p *Process) Signal(signal os.Signal) error { return p.cmd.Process.Signal(signal) }

// Kill ends the process as `kill -9` does, and waits for that.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended
	<-p.done
}

// Stop asks the process to end, kills it if it does not, and returns what Wait does.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // fails only if it has ended
	select {
	case <-p.done:
	case <-time.After(stopGrace):
		p.Kill()
	}
	return p.err
}

func (ns *Namespace) start(cmd *exec.Cmd) (*Process, error) {
	process := &Process{cmd: cmd, done: make(chan struct{})}
	started := make(chan struct{})
	go func() {
		defer close(process.done)
		// The death signal follows the thread that forked, so that thread also does the waiting.
		process.err = ns.Do(func() error {
			if err := mountOwnSysfs(); err != nil {
				return fmt.Errorf("mount /sys for %s: %w", cmd.Path, err)
			}
			if err := cmd.Start(); err != nil {
				return err
			}
			close(started)
			return cmd.Wait()
		})
	}()
	select {
	case <-started:
	case <-process.done:
		if cmd.Process == nil {
			return nil, process.err
		}
	}
	return process, nil
}

// mountOwnSysfs moves the calling thread to a mount namespace in which /sys is its network namespace's.
func mountOwnSysfs() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
		return err
	}
	err := unix.Mount("sysfs", "/sys", "sysfs", 0, "")
	if errors.Is(err, unix.EBUSY) {
		return nil // it is this namespace's already
	}
	if err != nil {
		return err
	}
	return unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, "")
}

func processAttributes(cmd *exec.Cmd) *syscall.SysProcAttr {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	return cmd.SysProcAttr
}

// LastLines returns the end of a program's log, or why it cannot be read.
func LastLines(path string) string {
	const shown = 8
	log, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	return strings.Join(lines[max(len(lines)-shown, 0):], "\n")
}
