package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A plan is what the host tells the guest. Its paths hold in both.
type plan struct {
	Systemd, Short, Verbose bool
	// Init is this program, and Binary pepswitch.
	Init, Binary string
	// Modules is the folder of the kernel's modules, and Release its last element.
	Modules, Release string
	Jobs             []job
}

// A job is a package's tests.
type job struct {
	Package, Dir, Program, Pattern string
}

// compile builds on the host all that the guest runs: in emulation that would take an hour.
func (p *plan) compile(ctx context.Context, dir string, tests []string) error {
	p.Init, p.Binary = filepath.Join(dir, "guest"), filepath.Join(dir, "pepswitch")
	if _, err := goTool(ctx, "build", "-buildvcs=false", "-ldflags=-s -w", "-o", dir, "pepswitch/internal/guest", "pepswitch/cmd/pepswitch"); err != nil {
		return err
	}
	for i, test := range tests {
		j := job{Program: filepath.Join(dir, fmt.Sprint(i, ".test"))}
		j.Package, j.Pattern, _ = strings.Cut(test, ":")
		var err error
		if j.Dir, err = goTool(ctx, "list", "-f", "{{.Dir}}", j.Package); err != nil {
			return err
		}
		if _, err := goTool(ctx, "test", "-c", "-vet=off", "-ldflags=-s -w", "-o", j.Program, j.Package); err != nil {
			return err
		}
		if _, err := os.Stat(j.Program); err != nil {
			return fmt.Errorf("%s has no tests", j.Package)
		}
		p.Jobs = append(p.Jobs, j)
	}
	return nil
}

func goTool(ctx context.Context, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOARCH=amd64")
	return output(cmd)
}

// output runs a command, and puts its complaints into the error.
func output(cmd *exec.Cmd) (string, error) {
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, bytes.TrimSpace(complaints.Bytes()))
	}
	return strings.TrimSpace(string(text)), nil
}
