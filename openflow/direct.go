package openflow

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// A directConn reads and writes without telling the scheduler of each system call, which is safe because
// none blocks. Telling it wakes its monitor thread, and in an idle process that costs more than the message.
type directConn struct {
	net.Conn
	raw syscall.RawConn
}

// direct leaves alone all but a Unix socket, where a call does no more than copy.
func direct(stream net.Conn) net.Conn {
	if socket, ok := stream.(*net.UnixConn); ok && !raceDetector {
		if raw, err := socket.SyscallConn(); err == nil {
			return directConn{socket, raw}
		}
	}
	return stream
}

func (c directConn) Read(b []byte) (int, error) {
	t := transfer{call: syscall.SYS_READ, rest: b}
	n, err := t.result("read", c.raw.Read(t.try))
	if n == 0 && err == nil && len(b) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (c directConn) Write(b []byte) (int, error) {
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
