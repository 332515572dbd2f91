package machine

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// Footprint returns the bytes of memory that a process holds: its resident pages and its BPF maps.
// A map that the process has also mapped counts once.
func Footprint(pid int) (uint64, error) {
	smaps, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", pid))
	if err != nil {
		return 0, err
	}
	descriptors, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	if err != nil {
		return 0, err
	}
	total, seen := residentOutsideMaps(string(smaps)), map[string]bool{}
	for _, path := range descriptors {
		info, err := os.ReadFile(path)
		if err != nil {
			continue // closed meanwhile
		}
		if id := field(string(info), "map_id"); id != "" && !seen[id] {
			bytes, err := strconv.ParseUint(field(string(info), "memlock"), 10, 64)
			if err != nil {
				return 0, fmt.Errorf("%s: %w", path, err)
			}
			seen[id], total = true, total+bytes
		}
	}
	return total, nil
}

func residentOutsideMaps(smaps string) (bytes uint64) {
	isMap := false
	for line := range strings.Lines(smaps) {
		switch words := strings.Fields(line); {
		case len(words) < 2:
		case !strings.HasSuffix(words[0], ":"): // the first line of a mapping
			isMap = words[len(words)-1] == "anon_inode:bpf-map"
		case words[0] == "Rss:" && !isMap:
			kilobytes, _ := strconv.ParseUint(words[1], 10, 64)
			bytes += kilobytes << 10
		}
	}
	return bytes
}
