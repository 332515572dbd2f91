package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// runInGuest is process 1, and with the plan as its argument that one's child, which runs the tests.
func runInGuest() {
	var err error
	if len(os.Args) == 1 {
		err = startGuest()
	} else {
		err = runPlan(os.Args[1])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "guest:", err) // to the kernel's log, which the host then shows
	}
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART) // QEMU ends instead
}

func startGuest() error {
	encoded, err := os.ReadFile(planPath)
	if err != nil {
		return err
	}
	var p plan
	if err := json.Unmarshal(encoded, &p); err != nil {
		return err
	}
	for _, step := range []func() error{loadModules, nameNICs, enterHostFiles, p.provideModules} {
		if err := step(); err != nil {
			return err
		}
	}
	if p.Systemd {
		if err := hideHostUnits(); err != nil {
			return err
		}
	}
	tests := &exec.Cmd{Path: p.Init, Args: []string{initPath, string(encoded)}, Stderr: os.Stderr}
	if err := tests.Start(); err != nil {
		return err
	}
	if p.Systemd {
		return syscall.Exec("/lib/systemd/systemd", []string{"systemd", "--unit=basic.target", "--show-status=error"}, nil)
	}
	for {
		if pid, _ := unix.Wait4(-1, nil, 0, nil); pid == tests.Process.Pid {
			return errors.New("the tests' runner has died")
		}
	}
}

func loadModules() error {
	paths, err := filepath.Glob(modulePrefix + "*")
	if err != nil {
		return err
	}
	for _, path := range paths {
		module, err := os.ReadFile(path)
		if err == nil {
			err = unix.InitModule(module, "")
		}
		if err != nil {
			return fmt.Errorf("load %s: %w", path, err)
		}
	}
	return nil
}

func mount(kind, source, target, options string) error {
	if err := errors.Join(os.MkdirAll(target, 0o755), unix.Mount(source, target, kind, 0, options)); err != nil {
		return fmt.Errorf("mount %s: %w", target, err)
	}
	return nil
}

// enterHostFiles makes the host's files the root, under a layer in memory that takes all changes.
func enterHostFiles() error {
	return errors.Join(
		mount("9p", "host", "/host", "trans=virtio,version=9p2000.L,cache=loose,msize=262144"),
		mount("tmpfs", "changes", "/changes", ""),
		os.Mkdir("/changes/upper", 0o755),
		os.Mkdir("/changes/work", 0o755),
		mount("overlay", "root", "/new", "lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work"),
		os.Chdir("/new"),
		unix.Mount(".", "/", "", unix.MS_MOVE, ""),
		unix.Chroot("."),
		mount("proc", "proc", "/proc", ""),
		mount("sysfs", "sys", "/sys", ""),
		mount("devtmpfs", "dev", "/dev", ""),
		mount("tmpfs", "run", "/run", "mode=755"),
		mount("tmpfs", "tmp", scratchDir, ""),
	)
}

// provideModules lets the kernel load the rest of its modules on demand.
func (p plan) provideModules() error {
	return errors.Join(mount("tmpfs", "modules", "/lib/modules", ""), os.Symlink(p.Modules, "/lib/modules/"+p.Release))
}

// hideHostUnits leaves systemd with its journal, and with none of the host's services, disks and clean-ups. Nor
// should it take the guest for the container that the host may be.
func hideHostUnits() error {
	const units = "/etc/systemd/system"
	err := errors.Join(mount("tmpfs", "units", units, "mode=755"), mount("tmpfs", "none", "/lib/systemd/system-generators", ""), os.RemoveAll("/.dockerenv"))
	wanted, _ := filepath.Glob("/lib/systemd/system/*.target.wants/*") // the pattern is well formed
	for _, path := range wanted {
		if name := filepath.Base(path); !strings.HasPrefix(name, "systemd-journald") && !strings.HasSuffix(name, ".target") {
			if masked := os.Symlink("/dev/null", filepath.Join(units, name)); !os.IsExist(masked) {
				err = errors.Join(err, masked)
			}
		}
	}
	return err
}
