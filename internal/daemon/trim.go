package daemon

import (
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"golang.org/x/sys/unix"
)

// trimMemory gives back what only the start needed: the garbage from reading files and loading
// programs, and the pages of the binary that packages of other commands touched as they were
// initialised. A page that is needed again comes back from the page cache.
func trimMemory() {
	debug.FreeOSMemory()
	binary, err := os.Executable()
	maps, mapsErr := os.ReadFile("/proc/self/maps")
	// A dynamic loader writes to pages that it then protects, and those must stay.
	if err != nil || mapsErr != nil || strings.Contains(string(maps), "/ld-") {
		return
	}
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		var mode string
		_, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &mode)
		if err == nil && !strings.Contains(mode, "w") && strings.HasSuffix(line, " "+binary+"\n") {
			_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, end-start, unix.MADV_DONTNEED)
		}
	}
}
