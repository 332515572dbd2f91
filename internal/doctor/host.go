package doctor

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Host checks the kernel, and what this process is allowed to do.
func Host() []Check {
	var system unix.Utsname
	var memlock unix.Rlimit
	var capabilities [2]unix.CapUserData
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	err := errors.Join(unix.Uname(&system), unix.Getrlimit(unix.RLIMIT_MEMLOCK, &memlock), unix.Capget(&header, &capabilities[0]))
	if err != nil {
		return []Check{fault(Problem, "kernel", err.Error(), "")}
	}
	held := capabilitySet(capabilities[1].Effective)<<32 | capabilitySet(capabilities[0].Effective)
	return []Check{
		checkKernel(unix.ByteSliceToString(system.Release[:])),
		checkCapabilities(held),
		checkMemoryLock(held, memlock.Cur),
		checkSockets(),
		checkJIT(),
	}
}

func checkKernel(release string) Check {
	const name = "kernel"
	version := make([]int, 2)
	if _, err := fmt.Sscanf(release, "%d.%d", &version[0], &version[1]); err != nil {
		return fault(Warning, name, "cannot read the version in "+release, "")
	}
	switch {
	case slices.Compare(version, []int{5, 9}) < 0:
		return fault(Problem, name, release+" cannot hold an XDP program by a link; that needs Linux 5.9", "")
	case slices.Compare(version, []int{6, 1}) < 0:
		return fault(Warning, name, release+" is older than 6.1, the oldest kernel that is tested", "")
	case slices.Compare(version, []int{6, 6}) < 0:
		return ok(name, "%s; jumbo frames need Linux 6.6", release)
	}
	return ok(name, "%s", release)
}

type capabilitySet uint64

func (s capabilitySet) has(capability uint) bool { return s&(1<<capability) != 0 }

func checkCapabilities(held capabilitySet) Check {
	const name = "capabilities"
	if held.has(unix.CAP_SYS_ADMIN) {
		held |= 1<<unix.CAP_BPF | 1<<unix.CAP_PERFMON
	}
	var all, missing []string
	for _, needed := range []struct {
		bit  uint
		name string
	}{
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN"}, {unix.CAP_NET_RAW, "CAP_NET_RAW"},
		{unix.CAP_BPF, "CAP_BPF"}, {unix.CAP_PERFMON, "CAP_PERFMON"},
	} {
		all = append(all, needed.name)
		if !held.has(needed.bit) {
			missing = append(missing, needed.name)
		}
	}
	if slices.Equal(missing, []string{"CAP_PERFMON"}) {
		return fault(Warning, name, "missing CAP_PERFMON, without which the fast path may not load", "sudo pepswitch run ...")
	}
	if len(missing) > 0 {
		return fault(Problem, name, "missing "+strings.Join(missing, ", "), "sudo pepswitch run ...")
	}
	return ok(name, "%s", strings.Join(all, ", "))
}

// lockedBytes is room for the packet buffers of a few ports, which the kernel pins.
const lockedBytes = 256 << 20

func checkMemoryLock(held capabilitySet, limit uint64) Check {
	const name = "memory lock"
	switch {
	case held.has(unix.CAP_IPC_LOCK):
		return ok(name, "no limit, by CAP_IPC_LOCK")
	case limit == unix.RLIM_INFINITY:
		return ok(name, "no limit")
	case limit < lockedBytes:
		return fault(Warning, name, fmt.Sprintf("a limit of %d bytes may be too small for the packet buffers", limit),
			"sudo prlimit --pid $$ --memlock=unlimited")
	}
	return ok(name, "a limit of %d bytes", limit)
}

func checkSockets() Check {
	const name = "AF_XDP"
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.EAFNOSUPPORT):
		return fault(Problem, name, "no such sockets: the kernel lacks CONFIG_XDP_SOCKETS, or a sandbox forbids them", "")
	case err != nil:
		return fault(Problem, name, "cannot open a socket: "+err.Error(), "sudo pepswitch run ...")
	}
	unix.Close(fd)
	return ok(name, "a socket opens")
}

func checkJIT() Check {
	const name = "BPF compiler"
	// Only the first network namespace has this setting.
	setting, err := os.ReadFile("/proc/sys/net/core/bpf_jit_enable")
	if err != nil {
		return ok(name, "its setting is not visible here")
	}
	if strings.TrimSpace(string(setting)) == "0" {
		return fault(Warning, name, "off, so the fast path is interpreted", "sysctl -w net.core.bpf_jit_enable=1")
	}
	return ok(name, "on")
}
