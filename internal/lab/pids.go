package lab

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
)

// A pid file holds a process's id and the time at which it started, since ids are reused.
func pidPath(dir, name string) string { return filepath.Join(dir, name+".pid") }

func writePidFile(dir, name string, pid int) error {
	return os.WriteFile(pidPath(dir, name), fmt.Appendln(nil, pid, startTime(pid)), 0o600)
}

// livePid returns the id in a pid file if that very process still runs, and otherwise 0.
func livePid(dir, name string) int {
	data, err := os.ReadFile(pidPath(dir, name))
	if err != nil {
		return 0
	}
	var pid int
	var started string
	if _, err := fmt.Sscan(string(data), &pid, &started); err != nil || started != startTime(pid) {
		return 0
	}
	return pid
}

// startTime is empty for a process that has ended. Its first thread may do so while others still hold its sockets.
func startTime(pid int) string {
	const stateField, threadsField, startField = 0, 17, 19 // counted from after the command's name
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return ""
	}
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= startField || fields[stateField] == "Z" && fields[threadsField] == "1" {
		return ""
	}
	return fields[startField]
}

// endProcesses kills a named lab's controller and all that runs in its namespaces, which would keep them alive.
func endProcesses(dir string, namespaces []string) error {
	// A process leaves its namespace well before it has closed its sockets and ended, so each is watched by its id.
	started := map[int]string{}
	for deadline := time.Now().Add(patience); ; time.Sleep(pollInterval) {
		found := netlab.ProcessesIn(namespaces)
		if pid := livePid(dir, controllerProgram); pid != 0 {
			found = append(found, pid)
		}
		for _, pid := range found {
			started[pid] = startTime(pid)
		}
		maps.DeleteFunc(started, func(pid int, at string) bool { return at == "" || at != startTime(pid) })
		pids := slices.Sorted(maps.Keys(started))
		if len(pids) == 0 {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the processes %v do not end", pids)
		}
		if slices.Contains(pids, os.Getpid()) {
			return errors.New("a lab cannot be taken down from inside it")
		}
		for _, pid := range pids {
			if err := unix.Kill(pid, unix.SIGKILL); err != nil && !errors.Is(err, unix.ESRCH) {
				return fmt.Errorf("end process %d: %w", pid, err)
			}
		}
	}
}
