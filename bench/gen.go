package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"pepswitch/bench/internal/openloop"
	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

const maxRate = 1e9

type genFlags struct {
	config       openloop.Config
	rate         float64
	hasRate      bool
	duration     time.Duration
	search, json bool
}

func newGenCommand() *cobra.Command {
	var f genFlags
	cmd := &cobra.Command{
		Use:   "gen --port INTERFACE (--rate RATE | --sink INTERFACE --search)",
		Short: "Send frames at a set rate, or search for a device's zero-loss rate",
		Long: `Send UDP frames from 198.18.0.0/16 to 198.19.0.0/16 on the named interface, whatever becomes of them.
With --sink it also counts those that arrive at a second interface. With --search it finds the highest
rate at which none is lost, as RFC 2544 describes; the RFC asks for --duration 60s in a final result.
Use it only on a network that is set apart for testing.`,
		Example: `  sudo pepswitch bench gen --port g0 --rate 100k --duration 5s
  sudo pepswitch bench gen --port g0 --sink k0 --search`,
		Args:    cobra.NoArgs,
		PreRunE: checks(f.validate),
		RunE:    func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.config.Port, "port", "", "`INTERFACE` to send on")
	flags.StringVar(&f.config.Sink, "sink", "", "`INTERFACE` to count on")
	flags.Func("rate", "frames a second, such as 500, 100k, 1.5M or max; with --search, the highest `RATE` to try", f.setRate)
	flags.DurationVar(&f.duration, "duration", 5*time.Second, "how long to send; with --search, at each rate")
	flags.BoolVar(&f.search, "search", false, "search for the zero-loss rate")
	flags.Func("dst-mac", "destination `ADDRESS` (default 02:00:00:00:00:02)", f.setDestination)
	flags.BoolVar(&f.json, "json", false, "print JSON")
	addTrafficFlags(cmd, &f.config.Traffic, "pe for plain IP, churn for its flows in turn, learning for MAC addresses of their own, p or egress for a label on each flow, from 16")
	return cmd
}

func (f *genFlags) setRate(text string) error {
	if f.hasRate = true; strings.EqualFold(text, "max") {
		f.rate = 0
		return nil
	}
	number, err := strconv.ParseFloat(strings.NewReplacer("k", "e3", "K", "e3", "M", "e6").Replace(text), 64)
	if err != nil || math.IsNaN(number) || number < 1 || number > maxRate {
		return fmt.Errorf("give max, or from 1 to %s frames a second", result.Number(maxRate))
	}
	f.rate = number
	return nil
}

func (f *genFlags) setDestination(text string) (err error) {
	const macBytes = 6
	if f.config.Destination, err = net.ParseMAC(text); err != nil || len(f.config.Destination) != macBytes {
		return errors.New("give six bytes, such as 02:00:00:00:00:02")
	}
	return nil
}

func (f *genFlags) validate() error {
	switch {
	case f.config.Port == "":
		return errors.New("name the interface to send on with --port")
	case f.search && f.config.Sink == "":
		return errors.New("--search needs --sink, the interface at which the frames come back")
	case !f.search && !f.hasRate:
		return errors.New("give --rate, or --search")
	}
	return errors.Join(f.config.Traffic.Validate(), within("--duration", f.duration, minDuration, maxDuration))
}

func (f *genFlags) run(cmd *cobra.Command) error {
	generator, err := openloop.Open(f.config)
	if err != nil {
		return err
	}
	defer generator.Close()
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	if !f.search {
		trial, err := generator.Offer(ctx, f.rate, f.duration)
		if err != nil {
			return err
		}
		if f.json {
			return display.JSON(out, trial)
		}
		printTrial(out, trial)
		return nil
	}
	found, err := openloop.Search(f.rate, func(rate float64) (openloop.Trial, error) {
		trial, err := generator.Offer(ctx, rate, f.duration)
		if err == nil {
			printTrial(cmd.ErrOrStderr(), trial)
			err = context.Cause(ctx)
		}
		return trial, err
	})
	switch {
	case err != nil:
		return err
	case f.json:
		return display.JSON(out, found)
	case found.GeneratorLimited:
		fmt.Fprintf(out, "zero-loss rate: at least %s frames/s; the generator was the limit\n", result.Number(found.Rate))
	case len(found.Trials) == 1:
		fmt.Fprintf(out, "zero-loss rate: at least %s frames/s; --rate was the limit\n", result.Number(found.Rate))
	default:
		fmt.Fprintf(out, "zero-loss rate: %s frames/s\n", result.Number(found.Rate))
	}
	return nil
}

func printTrial(w io.Writer, t openloop.Trial) {
	fmt.Fprintf(w, "%s frames/s: sent %d", result.Number(t.Offered), t.Sent)
	if t.Refused > 0 {
		fmt.Fprintf(w, ", refused by the interface %d", t.Refused)
	}
	if t.Received != nil {
		fmt.Fprintf(w, ", received %d, lost %d", *t.Received, t.Sent-min(t.Sent, *t.Received))
	}
	if t.GeneratorLimited {
		fmt.Fprint(w, "; the generator could offer no more")
	}
	fmt.Fprintln(w)
}
