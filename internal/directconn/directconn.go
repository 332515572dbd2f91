// Package directconn reads and writes a Unix socket without telling the scheduler of each system call, which is safe
// because none blocks. Telling it wakes its monitor thread, and in a mostly idle process that costs more than the
// message. It matters in a lab, where dozens of switches share a few cores.
package directconn

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

type conn struct {
	net.Conn
	raw syscall.RawConn
}

// Wrap leaves alone all but a Unix socket, where a call does no more than copy.
func Wrap(stream net.Conn) net.Conn {
	if socket, ok := stream.(*net.UnixConn); ok && !raceDetector {
		if raw, err := socket.SyscallConn(); err == nil {
			return conn{socket, raw}
		}
	}
	return stream
}

func (c conn) Read(b []byte) (int, error) {
	t := transfer{call: syscall.SYS_READ, rest: b}
	n, err := t.result("read", c.raw.Read(t.try))
	if n == 0 && err == nil && len(b) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (c conn) Write(b []byte) (int, error) {
	t := transfer{call: syscall.SYS_WRITE, rest: b}
	return t.result("write", c.raw.Write(t.try))
}

// A transfer is one Read or Write.
type transfer struct {
	call  uintptr
	rest  []byte
	moved int
	errno syscall.Errno
}

// try reports false if it has to wait. A read ends with the first bytes, and a write with the last.
func (t *transfer) try(fd uintptr) bool {
	for {
		n, _, errno := syscall.RawSyscall(t.call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.rest))), uintptr(len(t.rest)))
		if t.errno = errno; errno != 0 {
			return errno != syscall.EAGAIN
		}
		t.rest, t.moved = t.rest[n:], t.moved+int(n)
		if t.call == syscall.SYS_READ || len(t.rest) == 0 {
			return true
		}
	}
}

func (t *transfer) result(name string, waitErr error) (int, error) {
	if waitErr == nil && t.errno != 0 {
		return t.moved, os.NewSyscallError(name, t.errno)
	}
	return t.moved, waitErr
}
