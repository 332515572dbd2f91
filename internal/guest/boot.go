package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"pepswitch/internal/netlab"
)

// The initramfs holds this program, the plan, and the modules that it takes to reach the host's files.
const (
	initPath     = "/init"
	planPath     = "/plan.json"
	modulePrefix = "/module"
)

// The guest's last line is one of these.
const (
	passed = "guest: passed"
	failed = "guest: failed"
)

// boot runs the plan under a kernel. The first serial port carries the tests' output, and the second the kernel's.
func boot(ctx context.Context, k kernel, p plan, dir string, timeout time.Duration) error {
	p.Modules, p.Release = k.modules(), k.release
	initramfs, kernelLog := filepath.Join(dir, "initramfs"), filepath.Join(dir, "kernel.log")
	if err := writeInitramfs(ctx, initramfs, k, p); err != nil {
		return err
	}
	ns, err := netlab.NewNamespace()
	if err != nil {
		return err
	}
	defer ns.Close()
	if err := layCables(ns); err != nil {
		return err
	}

	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("the guest ran for more than %v", timeout))
	defer cancel()
	// With a thread for each CPU, QEMU may run a stale breakpoint where the kernel has patched its own code, and that is an oops.
	qemu := exec.CommandContext(ctx, "qemu-system-x86_64", "-nodefaults", "-no-reboot", "-display", "none", "-accel", "tcg,thread=single", "-smp", "2", "-m", "3G",
		"-serial", "stdio", "-serial", "file:"+kernelLog, "-kernel", k.image(), "-initrd", initramfs,
		"-append", "console=ttyS1 loglevel=5 panic=-1 oops=panic mitigations=off cryptomgr.notests no_timer_check",
		"-virtfs", "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap")
	for _, n := range nics() {
		qemu.Args = append(qemu.Args, n.qemuArguments()...)
	}
	last, err := relay(ns, qemu)
	switch last {
	case passed:
		return nil
	case failed:
		return errors.New("tests failed")
	}
	log, _ := os.ReadFile(kernelLog) // missing if QEMU did not start
	return fmt.Errorf("the guest stopped before its tests ended: %w\nThe kernel's log:\n%s", errors.Join(context.Cause(ctx), err, errors.New("no verdict")), log)
}

// relay prints a command's lines as they come, and returns the last.
func relay(ns *netlab.Namespace, cmd *exec.Cmd) (last string, err error) {
	from, to, err := os.Pipe()
	if err != nil {
		return "", err
	}
	defer from.Close()
	cmd.Stdout, cmd.Stderr = to, os.Stderr
	process, err := ns.Start(cmd)
	_ = to.Close()
	if err != nil {
		return "", err
	}
	for lines := bufio.NewReader(from); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return last, process.Wait()
		}
		last = strings.TrimRight(line, "\r\n")
		fmt.Println(last)
	}
}

func writeInitramfs(ctx context.Context, path string, k kernel, p plan) error {
	modules, err := k.loadable(ctx, "virtio_pci", "9pnet_virtio", "9p", "overlay", "virtio_net", "e1000e", "veth", "tun")
	if err != nil {
		return err
	}
	program, err := os.ReadFile(p.Init)
	if err != nil {
		return err
	}
	encoded, err := json.Marshal(p)
	if err != nil {
		return err
	}
	var a archive
	a.add(initPath, program)
	a.add(planPath, encoded)
	for i, module := range modules {
		a.add(fmt.Sprintf("%s%03d", modulePrefix, i), module)
	}
	a.add("TRAILER!!!", nil)
	return os.WriteFile(path, a.Bytes(), 0o600)
}

// An archive is in cpio's "newc" format.
type archive struct{ bytes.Buffer }

func (a *archive) add(name string, content []byte) {
	const executableFile = 0o100755
	a.WriteString("070701")
	// Inode, mode, owner, group, links, time, size, two pairs of device numbers, the name's size, and a checksum.
	for _, field := range []int{0, executableFile, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0} {
		fmt.Fprintf(a, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name + "\x00"), content} {
		a.Write(part)
		a.Write(make([]byte, -a.Len()&3))
	}
}
