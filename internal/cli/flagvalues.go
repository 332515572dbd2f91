package cli

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
)

// Flags check their own text as it is set, so that a fault is wrong usage on the command line and has its line in
// a configuration file.

// repeatedType is the type of a flag that may be given many times.
const repeatedType = "list"

type parsedValue struct {
	text, kind string
	set        func(string) error
}

func (v *parsedValue) String() string { return v.text }
func (v *parsedValue) Type() string   { return v.kind }
func (v *parsedValue) Set(text string) error {
	v.text = text
	return v.set(strings.TrimSpace(text))
}

// parsedFlag declares a flag that parse reads. Its default is given as text, or is empty to leave into as it is.
func parsedFlag[T any](flags *pflag.FlagSet, into *T, name, initial string, parse func(string) (T, error), usage string) {
	value := &parsedValue{kind: "value", set: func(text string) (err error) {
		*into, err = parse(text)
		return err
	}}
	if initial != "" {
		if err := value.Set(initial); err != nil {
			panic(fmt.Sprintf("the default of --%s: %v", name, err))
		}
	}
	flags.Var(value, name, usage)
}

// repeatedFlag declares a flag that adds to a list each time it is given.
func repeatedFlag[T any](flags *pflag.FlagSet, into *[]T, name string, parse func(string) (T, error), usage string) {
	flags.Var(&parsedValue{kind: repeatedType, set: func(text string) error {
		item, err := parse(text)
		*into = append(*into, item)
		return err
	}}, name, usage)
}

// pathFlag declares a flag that names a file.
func pathFlag(flags *pflag.FlagSet, into *string, name, usage string) {
	flags.StringVar(into, name, "", usage)
	flags.Lookup(name).Annotations = map[string][]string{cobra.BashCompFilenameExt: nil}
}

// checked makes a parser of a function that only checks.
func checked(check func(string) error) func(string) (string, error) {
	return func(text string) (string, error) { return text, check(text) }
}

func wholeNumber(least, most int) func(string) (int, error) {
	return func(text string) (int, error) {
		number, err := strconv.Atoi(strings.ReplaceAll(text, "_", ""))
		if err != nil || number < least || number > most {
			return 0, fmt.Errorf("want a whole number from %d to %d", least, most)
		}
		return number, nil
	}
}

// parseDurationOrSeconds reads 10, 10s or 2m.
func parseDurationOrSeconds(text string) (time.Duration, error) {
	if duration, err := time.ParseDuration(strings.ToLower(text)); err == nil {
		return duration, nil
	}
	if _, err := strconv.ParseFloat(text, 64); err != nil {
		return 0, err
	}
	return time.ParseDuration(text + "s")
}

func parseSeconds(text string) (time.Duration, error) {
	duration, err := parseDurationOrSeconds(text)
	if err != nil || duration%time.Second != 0 || duration < time.Second || duration > math.MaxUint16*time.Second {
		return 0, fmt.Errorf("want whole seconds from 1 to %d", math.MaxUint16)
	}
	return duration, nil
}

func parseDatapathID(text string) (uint64, error) {
	digits := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(text), "0x"), ":", "")
	id, err := strconv.ParseUint(digits, 16, 64)
	if err != nil || id == 0 {
		return 0, errors.New("want up to 16 hexadecimal digits, not all zero")
	}
	return id, nil
}

// parseCPUList reads the kernel's form, such as 0,2-3.
func parseCPUList(text string) ([]int, error) {
	const maxCPUs = len(unix.CPUSet{}) * 64
	var cpus []int
	for part := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(part, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(strings.TrimSpace(from))
		last, lastErr := strconv.Atoi(strings.TrimSpace(to))
		if firstErr != nil || lastErr != nil || first > last || last >= maxCPUs {
			return nil, fmt.Errorf("want a list such as 0,2-3 of CPUs below %d", maxCPUs)
		}
		for cpu := first; cpu <= last; cpu++ {
			if slices.Contains(cpus, cpu) {
				return nil, fmt.Errorf("CPU %d is listed twice", cpu)
			}
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}

// parseLocalAddress reads PORT or HOST:PORT. Without a host it is loopback, so that nothing is exposed by accident.
func parseLocalAddress(text string) (string, error) {
	if !strings.Contains(text, ":") {
		text = ":" + text
	}
	host, port, err := net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", errors.New("want PORT or HOST:PORT")
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
}
