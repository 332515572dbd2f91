// Command guest runs Go tests under one of Debian's kernels, in QEMU's software emulation. It needs root.
//
//	go run ./internal/guest [-kernels 6.1,6.12] [-systemd] [-short] [-v] PACKAGE[:TESTS]...
//
// TESTS is a pattern as for `go test -run`. All packages run in one boot of each kernel. The guest sees this
// machine's files, and what it writes stays in its own memory. Its NICs are cabled only to each other.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

func main() {
	if os.Args[0] == initPath {
		runInGuest()
		return
	}
	kernels := flag.String("kernels", "6.1,6.12", "the `series` of Debian's kernels to boot")
	timeout := flag.Duration("timeout", 30*time.Minute, "for each boot")
	var p plan
	flag.BoolVar(&p.Systemd, "systemd", false, "boot systemd beside the tests")
	flag.BoolVar(&p.Short, "short", false, "as for go test")
	flag.BoolVar(&p.Verbose, "v", false, "show the output of tests that pass too")
	flag.Parse()
	if flag.NArg() == 0 {
		fmt.Fprintln(os.Stderr, "usage: guest [flags] PACKAGE[:TESTS]...")
		flag.PrintDefaults()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, p, flag.Args(), strings.Split(*kernels, ","), *timeout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "guest:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, p plan, tests, kernels []string, timeout time.Duration) error {
	dir, err := os.MkdirTemp("", "pepswitch-guest")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := p.compile(ctx, dir, tests); err != nil {
		return err
	}
	var failures []error
	for _, series := range kernels {
		k, err := fetchKernel(ctx, series)
		if err == nil {
			fmt.Printf("== Linux %s\n", k.release)
			err = boot(ctx, k, p, dir, timeout)
		}
		if err != nil {
			failures = append(failures, fmt.Errorf("kernel %s: %w", series, err))
		}
	}
	return errors.Join(failures...)
}
