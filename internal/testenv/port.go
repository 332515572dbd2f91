package testenv

import (
	"strconv"
	"testing"

	"golang.org/x/sys/unix"
)

// ReservePort returns a TCP port of 127.0.0.1 for another program to listen on, which must set SO_REUSEADDR.
// Until the test ends, the kernel gives the port to nobody who asks for a free one.
func ReservePort(t testing.TB) string {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	Check(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	Check(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1), unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := unix.Getsockname(fd)
	Check(t, err)
	return strconv.Itoa(bound.(*unix.SockaddrInet4).Port)
}
