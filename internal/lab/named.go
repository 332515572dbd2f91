package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
	"pepswitch/internal/rundir"
)

const (
	// labsDir holds a folder for each named lab. Like the names of namespaces, it is the same for everybody.
	labsDir = "/run/pepswitch-labs"

	maxLabNameLength = 24
)

// A lab's name has no dot, so the names of its namespaces cannot begin like another lab's.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]*$`)

// ErrNotUp says that there is no lab of some name.
var ErrNotUp = errors.New("is not up")

// CheckName checks the name of a lab.
func CheckName(name string) error {
	if !validName.MatchString(name) || len(name) > maxLabNameLength {
		return fmt.Errorf("a lab's name has up to %d ASCII letters, digits, '_' and '-', unlike %q", maxLabNameLength, name)
	}
	return nil
}

// Open finds a named lab that is up.
func Open(name string) (*Lab, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	plan, err := loadPlan(name)
	if err != nil {
		return nil, err
	}
	l := &Lab{Plan: plan, namespaces: map[string]*netlab.Namespace{}}
	for _, node := range plan.nodeNames() {
		ns, err := netlab.OpenNamespace(namespaceName(name, node))
		if err != nil {
			l.Close()
			return nil, fmt.Errorf("the lab %q is only partly there, so take it down: %w", name, err)
		}
		l.namespaces[fold(node)] = ns
	}
	l.wires, _ = netlab.OpenNamespace(namespaceName(name, wiresNode)) // most labs have none
	return l, nil
}

// Names lists the named labs that are up.
func Names() []string {
	plans, _ := filepath.Glob(filepath.Join(labsDir, "*", "plan.json")) // The pattern is sound.
	for i, plan := range plans {
		plans[i] = filepath.Base(filepath.Dir(plan))
	}
	return plans
}

// Down ends a named lab's processes and removes its namespaces and files, however little of it is left.
// It reports whether there was any.
func Down(name string) (found bool, err error) {
	if err := CheckName(name); err != nil {
		return false, err
	}
	release, err := lockDir(filepath.Join(labsDir, name))
	if errors.Is(err, fs.ErrNotExist) {
		return len(namespacesOf(name)) > 0, removeNamed(name)
	}
	if err != nil {
		return false, needsRoot(err)
	}
	defer release()
	return true, removeNamed(name)
}

func (l *Lab) claimName() (release func(), err error) {
	if err := CheckName(l.Name); err != nil {
		return nil, err
	}
	l.Dir = filepath.Join(labsDir, l.Name)
	if l.SocketDir, err = filepath.Abs(rundir.Path()); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(labsDir, 0o700); err != nil {
		return nil, needsRoot(err)
	}
	if len(namespacesOf(l.Name)) == 0 {
		if err = os.Mkdir(l.Dir, 0o700); err == nil {
			return lockDir(l.Dir)
		}
		if !errors.Is(err, fs.ErrExist) {
			return nil, needsRoot(err)
		}
	}
	return nil, fmt.Errorf("the lab %[1]q is already up: run `pepswitch lab down --name %[1]s`, or choose another --name", l.Name)
}

func (l *Lab) savePlan(context.Context) error {
	if err := l.fixView(); err != nil {
		return err
	}
	data, err := json.Marshal(l.Plan)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(l.Dir, "plan.json"), data, 0o600)
}

func loadPlan(name string) (Plan, error) {
	var plan Plan
	data, err := os.ReadFile(filepath.Join(labsDir, name, "plan.json"))
	if errors.Is(err, fs.ErrNotExist) {
		return plan, fmt.Errorf("the lab %q %w", name, ErrNotUp)
	}
	if err != nil {
		return plan, needsRoot(err)
	}
	if err := json.Unmarshal(data, &plan); err != nil {
		return plan, fmt.Errorf("the record of the lab %q is damaged, so take it down: %w", name, err)
	}
	return plan, nil
}

// removeNamed removes the folder last, so that a removal that was cut short can be repeated.
func removeNamed(name string) error {
	dir := filepath.Join(labsDir, name)
	namespaces := namespacesOf(name)
	if err := endProcesses(dir, namespaces); err != nil {
		return err
	}
	for _, namespace := range namespaces {
		if err := netlab.DeleteNamespace(namespace); err != nil {
			return err
		}
	}
	if plan, err := loadPlan(name); err == nil {
		for _, sw := range plan.Switches {
			removeDeadSockets(plan.SocketDir, sw.Instance)
		}
	}
	return os.RemoveAll(dir)
}

// removeDeadSockets removes what a killed switch left. If a switch of that name answers, it is not the lab's.
func removeDeadSockets(dir, name string) {
	if conn, err := net.Dial("unix", rundir.OpenFlowSocketIn(dir, name)); err == nil {
		_ = conn.Close()
		return
	}
	// There are none after a clean exit.
	_, _ = os.Remove(rundir.OpenFlowSocketIn(dir, name)), os.Remove(rundir.ControlSocketIn(dir, name))
}

func namespaceName(lab, node string) string { return "pepswitch." + lab + "." + node }

func namespacesOf(lab string) []string { return netlab.NamespacesWithPrefix(namespaceName(lab, "")) }

// lockDir locks a file in the folder. The folder itself is locked by whoever makes a socket there.
func lockDir(path string) (release func(), err error) {
	lock, err := os.OpenFile(filepath.Join(path, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return func() { _ = lock.Close() }, nil
}

func needsRoot(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("the lab needs root (try sudo): %w", err)
	}
	return err
}
