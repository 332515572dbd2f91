// Command soak sends numbered traffic through a lab while it disturbs the lab, and then checks that every
// packet is accounted for, that none was changed or overtaken, and that the switches did not grow.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"pepswitch/controller"
	"pepswitch/internal/lab"
	"pepswitch/internal/topology"
)

type settings struct {
	binary   string
	hook     lab.Hook
	duration time.Duration
	rate     int
	seed     uint64
	// pause is how long each disturbance lasts, and the calm after it.
	pause time.Duration
}

const (
	// minDuration has enough rounds to judge growth by.
	minDuration = time.Minute
	// maxRate keeps well below the capacity of the lab's links.
	maxRate = 10_000
	// idleTimeout is short, so that the DFT sheds flows as fast as it gains them.
	idleTimeout = 2 * time.Second
)

func main() {
	s := settings{pause: time.Second}
	flag.StringVar(&s.binary, "binary", "bin/pepswitch", "the pepswitch to test")
	flag.DurationVar(&s.duration, "duration", 20*time.Minute, "how long the traffic runs")
	flag.IntVar(&s.rate, "rate", 2000, "packets a second in each direction")
	flag.Uint64Var(&s.seed, "seed", 1, "seed of the traffic")
	flag.StringVar((*string)(&s.hook), "hook", string(lab.TC), "tc, xdp, or off for no program in the kernel")
	flag.Parse()
	if flag.NArg() > 0 || s.duration < minDuration || s.rate < 1 || s.rate > maxRate || !slices.Contains([]lab.Hook{lab.TC, lab.XDP, lab.AFXDP}, s.hook) {
		fmt.Fprintf(os.Stderr, "soak takes no arguments, a duration of at least %v, a rate of 1 to %d, and the hook tc, xdp or off\n", minDuration, maxRate)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := soak(ctx, s, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "soak failed:", err)
		os.Exit(1)
	}
	fmt.Println("soak passed")
}

func soak(ctx context.Context, s settings, out io.Writer) error {
	network, err := lab.Up(ctx, lab.Config{Topology: topology.Diamond(), Binary: s.binary, Hook: s.hook, Controller: controller.Config{IdleTimeout: idleTimeout}})
	if err != nil {
		return err
	}
	defer network.Close()
	if s.hook == lab.TC {
		if err := makeWiresExact(network); err != nil {
			return err
		}
	}
	if err := warmUp(ctx, network); err != nil {
		return err
	}
	before, err := readQuietLedger(ctx, network)
	if err != nil {
		return err
	}
	if err := errors.Join(network.StartController(ctx), network.WaitReady(ctx)); err != nil {
		return err
	}
	traffic, err := newTraffic(network, s)
	if err != nil {
		return err
	}
	defer traffic.close()

	fmt.Fprintf(out, "soaking a lab of %d switches on the hook %s for %v at %d packets a second each way\n", len(network.Switches), s.hook, s.duration, s.rate)
	trouble := &trouble{lab: network, hook: s.hook, pause: s.pause, traffic: traffic, out: out}
	group, running := errgroup.WithContext(ctx)
	sending, stopSending := context.WithCancel(running)
	group.Go(func() error { return traffic.send(sending) })
	group.Go(func() error {
		defer stopSending()
		return trouble.run(running, s.duration)
	})
	if err := errors.Join(group.Wait(), network.Check()); err != nil {
		return err
	}

	after, err := readQuietLedger(ctx, network)
	if err != nil {
		return err
	}
	arrived, err := traffic.finish()
	if err != nil {
		return err
	}
	r := report{hook: s.hook, ledger: after.since(before), traffic: arrived, disturbances: trouble.counts, growth: measureGrowth(trouble.samples)}
	r.print(out)
	return r.verdict()
}
