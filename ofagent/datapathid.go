package ofagent

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
)

// DefaultDatapathID derives an id from a switch's name and the machine's id and
// host name, so it is never zero, differs between switches and survives a restart.
// Its lower 48 bits form a locally administered MAC address, and the rest are zero.
func DefaultDatapathID(name string) uint64 {
	// Either may be missing or, in containers of one image, shared; the other then tells machines apart.
	machine, _ := os.ReadFile("/etc/machine-id")
	host, _ := os.Hostname()
	sum := sha256.Sum256(fmt.Appendf(nil, "pepswitch %q %q %q", machine, host, name))
	const multicast, local = 1 << 40, 1 << 41
	return binary.BigEndian.Uint64(sum[:])>>16&^multicast | local
}
