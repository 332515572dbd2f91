// Package machine records where a measurement was taken, and reads and chooses the CPUs and memory that it uses.
package machine

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Record describes the host and the build. It holds no host name and no path, so it can be published.
type Record struct {
	CPU       string `json:"cpu"`
	CPUs      int    `json:"cpus"`
	Virtual   bool   `json:"virtual"`
	MemoryMiB uint64 `json:"memory_mib"`
	Arch      string `json:"arch"`
	Kernel    string `json:"kernel"`
	Go        string `json:"go"`
	Revision  string `json:"revision,omitempty"`
}

// Describe returns the record of this host. What cannot be read stays empty.
func Describe() Record {
	r := Record{CPUs: runtime.NumCPU(), Arch: runtime.GOARCH, Go: runtime.Version(), Revision: revision()}
	if cpuinfo, err := os.ReadFile("/proc/cpuinfo"); err == nil {
		r.CPU = field(string(cpuinfo), "model name")
		r.Virtual = slices.Contains(strings.Fields(field(string(cpuinfo), "flags")), "hypervisor")
	}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		r.Kernel, _, _ = strings.Cut(unix.ByteSliceToString(name.Release[:]), "-")
	}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		r.MemoryMiB = info.Totalram * uint64(info.Unit) >> 20
	}
	return r
}

// String gives the record as one line, for the head of a table.
func (r Record) String() string {
	unit, cpu := "CPUs", r.CPU
	if r.Virtual {
		unit = "virtual CPUs"
	}
	if cpu == "" {
		cpu = r.Arch
	}
	return fmt.Sprintf("%d %s of %s, %.0f GiB, Linux %s, %s", r.CPUs, unit, cpu, float64(r.MemoryMiB)/1024, r.Kernel, r.Go)
}

// field returns the value of the first "name: value" line, as /proc writes them.
func field(text, name string) string {
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(line, ":"); ok && strings.TrimSpace(key) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

func revision() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return ""
	}
	var commit, modified string
	for _, s := range info.Settings {
		switch {
		case s.Key == "vcs.revision":
			commit = s.Value[:min(12, len(s.Value))]
		case s.Key == "vcs.modified" && s.Value == "true":
			modified = "+modified"
		}
	}
	return commit + modified
}
