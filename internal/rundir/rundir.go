// Package rundir places the sockets of running switches, and makes sure that a name belongs to one switch.
package rundir

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// Variable names the environment variable that moves the folder.
	Variable = "PEPSWITCH_RUNDIR"
	// DefaultName is the name of a switch that was given none.
	DefaultName = "pep0"
	// MaxNameLength leaves room for the folder in a socket's address.
	MaxNameLength = 64

	maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1
	controlSuffix = ".ctl"
)

// Path returns the folder.
func Path() string {
	if dir := os.Getenv(Variable); dir != "" {
		return dir
	}
	return "/run/pepswitch"
}

// OpenFlowSocket returns where the named switch speaks OpenFlow.
func OpenFlowSocket(name string) string { return OpenFlowSocketIn(Path(), name) }

// OpenFlowSocketIn is OpenFlowSocket for a switch that has another folder than this process.
func OpenFlowSocketIn(dir, name string) string { return filepath.Join(dir, name+".sock") }

// ControlSocket returns where the named switch takes operators' commands.
func ControlSocket(name string) string { return ControlSocketIn(Path(), name) }

// ControlSocketIn is ControlSocket for a switch that has another folder than this process.
func ControlSocketIn(dir, name string) string { return filepath.Join(dir, name+controlSuffix) }

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName refuses a name that cannot safely be part of a file name.
func CheckName(name string) error {
	if len(name) > MaxNameLength {
		return fmt.Errorf("a switch's name has at most %d characters", MaxNameLength)
	}
	if !validName.MatchString(name) {
		return errors.New("a switch's name starts with a letter or digit, and goes on with those, '.', '_' or '-'")
	}
	return nil
}

// Claim takes a name by listening on its control socket, which only this user can open. Closing the listener gives
// the name up. The socket that a killed switch left behind does not stand in the way.
func Claim(name string) (*net.UnixListener, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	if longest := OpenFlowSocket(name); len(longest) > maxSocketPath {
		return nil, fmt.Errorf("%s is longer than the %d bytes that a socket's path may have: shorten the name or %s", longest, maxSocketPath, Variable)
	}
	listener, err := claim(name)
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.EROFS) {
		return nil, fmt.Errorf("%w: run as root (sudo), or set %s to a folder of your own", err, Variable)
	}
	return listener, err
}

func claim(name string) (*net.UnixListener, error) {
	if err := os.MkdirAll(Path(), 0o755); err != nil {
		return nil, err
	}
	// Of two switches that start together, one must not take the other's new socket for a stale one.
	dir, err := os.Open(Path())
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX); err != nil {
		return nil, fmt.Errorf("lock %s: %w", Path(), err)
	}

	path := ControlSocket(name)
	if inUse(path) {
		return nil, fmt.Errorf("a switch named %s is already running (%s): stop it, or choose another --name", name, path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == os.ModeSocket {
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	// A socket's file takes the mode that the socket had when it was bound, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
		var chmodErr error
		err := socket.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	return listener.(*net.UnixListener), nil
}

// inUse counts another user's socket as in use, since there is no telling.
func inUse(path string) bool {
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	}
	return !errors.Is(err, unix.ECONNREFUSED) && !errors.Is(err, os.ErrNotExist)
}

// Running returns the names of the running switches, sorted.
func Running() []string {
	entries, _ := os.ReadDir(Path()) // No folder, no switch.
	var names []string
	for _, entry := range entries {
		if name, ok := strings.CutSuffix(entry.Name(), controlSuffix); ok && inUse(ControlSocket(name)) {
			names = append(names, name)
		}
	}
	return names
}
