package doctor

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
)

const (
	// linkPatience is for a NIC that resets its link when XDP is attached, and trialTime for all frames after that.
	linkPatience = 15 * time.Second
	trialTime    = time.Minute
	probeEvery   = 100 * time.Millisecond
	// A burst is waited for before the next is sent, so that no ring overflows: for long, unless the last was lost too.
	largestBurst        = 32
	longWait, shortWait = time.Second, 20 * time.Millisecond

	smallestFrame = 60
)

var errSilent = errors.New("no probe arrived")

// A trial sends frames one way through the cable.
type trial struct {
	from, to *netlab.RawSocket
	mtu      int
	// id tells its frames from stray ones.
	id      uint32
	tallies []tally
}

type fate uint8

const (
	unsent fate = iota
	lost
	arrived
	changed
	repeated
)

// A tally is what became of one kind's frames. The frame at each index is one byte longer than the one before.
type tally struct {
	kind  frameKind
	fates []fate
	cpus  []int
}

func (t *trial) run(ctx context.Context) ([]tally, error) {
	t.id = rand.Uint32()
	for _, kind := range frameKinds {
		count := max(0, t.mtu+kind.overhead-smallestFrame) + 1
		t.tallies = append(t.tallies, tally{kind, make([]fate, count), make([]int, count)})
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread ends with the goroutine, and its binding with it
		err := t.probe(ctx)
		if err == nil {
			err = t.sendAll(ctx)
		}
		done <- err
	}()
	return t.tallies, <-done
}

// probe sends little, since the interface may lead somewhere else than the user thinks.
func (t *trial) probe(ctx context.Context) error {
	probe := frameKinds[0].frame(stamp{trial: ^t.id}, smallestFrame)
	for deadline := time.Now().Add(linkPatience); time.Now().Before(deadline) && ctx.Err() == nil; {
		if err := t.send(probe); err != nil {
			return err
		}
		for end := time.Now().Add(probeEvery); time.Now().Before(end); {
			if frame, _ := t.to.Receive(time.Until(end)); bytes.Equal(frame, probe) {
				return nil
			}
		}
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return errSilent
}

// send takes a frame that the veth drops for a lost one.
func (t *trial) send(frame []byte) error {
	if err := t.from.Send(frame); !errors.Is(err, unix.ENOBUFS) {
		return err
	}
	return nil
}

func (t *trial) sendAll(ctx context.Context) error {
	cpus, err := usableCPUs()
	if err != nil {
		return err
	}
	deadline, wait := time.Now().Add(trialTime), longWait
	for kind, tally := range t.tallies {
		burst := min(max(len(tally.fates)/len(cpus), 1), largestBurst)
		for first := 0; first < len(tally.fates) && time.Now().Before(deadline); first += burst {
			end := min(first+burst, len(tally.fates))
			if err := errors.Join(context.Cause(ctx), t.sendBurst(kind, first, end, cpus[first/burst%len(cpus)])); err != nil {
				return err
			}
			whole, err := t.receiveUntil(wait, func() bool { return !slices.Contains(tally.fates[first:end], lost) })
			if err != nil {
				return err
			}
			if wait = shortWait; whole {
				wait = longWait
			}
		}
	}
	_, err = t.receiveUntil(longWait, func() bool {
		return !slices.ContainsFunc(t.tallies, func(t tally) bool { return slices.Contains(t.fates, lost) })
	})
	return err
}

func usableCPUs() (cpus []int, err error) {
	var set unix.CPUSet
	err = unix.SchedGetaffinity(0, &set)
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus, err
}

func (t *trial) sendBurst(kind, first, end, cpu int) error {
	var set unix.CPUSet
	set.Set(cpu)
	if err := unix.SchedSetaffinity(0, &set); err != nil {
		return fmt.Errorf("move to CPU %d: %w", cpu, err)
	}
	tally := t.tallies[kind]
	for index := first; index < end; index++ {
		tally.fates[index], tally.cpus[index] = lost, cpu
		if err := t.send(tally.kind.frame(stamp{t.id, uint16(kind), uint16(index)}, smallestFrame+index)); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) receiveUntil(wait time.Duration, done func() bool) (bool, error) {
	for deadline := time.Now().Add(wait); !done(); {
		frame, err := t.to.Receive(time.Until(deadline))
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return false, nil
		}
		if err != nil {
			return false, err
		}
		if !t.record(frame) && time.Now().After(deadline) { // stray frames need never end
			return false, nil
		}
	}
	return true, nil
}

// record reports whether a frame is the trial's. It looks for the stamp anywhere, since a frame may have lost a tag or its end.
func (t *trial) record(frame []byte) bool {
	at := bytes.Index(frame, binary.BigEndian.AppendUint32([]byte(stampMark), t.id))
	if at < 0 || len(frame) < at+stampBytes {
		return false
	}
	numbers := frame[at+stampBytes-4:]
	s := stamp{t.id, binary.BigEndian.Uint16(numbers), binary.BigEndian.Uint16(numbers[2:])}
	if int(s.kind) >= len(t.tallies) || int(s.index) >= len(t.tallies[s.kind].fates) {
		return false
	}
	tally := t.tallies[s.kind]
	switch fate := &tally.fates[s.index]; {
	case !bytes.Equal(frame, tally.kind.frame(s, smallestFrame+int(s.index))):
		*fate = changed
	case *fate == lost:
		*fate = arrived
	default:
		*fate = repeated
	}
	return true
}

func (t tally) whole() bool {
	return !slices.ContainsFunc(t.fates, func(f fate) bool { return f != arrived })
}

// String gives the sizes and the CPUs of the frames that failed, which is what tells one trap from another.
func (t tally) String() string {
	var sizes, cpus [repeated + 1][]int
	for index, fate := range t.fates {
		sizes[fate], cpus[fate] = append(sizes[fate], smallestFrame+index), append(cpus[fate], t.cpus[index])
	}
	text := fmt.Sprintf("%s: %d of %d arrived whole", t.kind.name, len(sizes[arrived]), len(t.fates))
	for fate, word := range []string{lost: "lost", changed: "changed", repeated: "repeated"} {
		if word != "" && len(sizes[fate]) > 0 {
			text += fmt.Sprintf("; %d %s (bytes %s; CPUs %s)", len(sizes[fate]), word, ranges(sizes[fate]), ranges(cpus[fate]))
		}
	}
	if len(sizes[unsent]) > 0 {
		text += fmt.Sprintf("; time ran out for %d", len(sizes[unsent]))
	}
	return text
}

// ranges words the first few runs of some numbers, such as "1-3, 7".
func ranges(numbers []int) string {
	const most = 4
	numbers = slices.Compact(slices.Sorted(slices.Values(numbers)))
	var runs []string
	for len(numbers) > 0 && len(runs) < most {
		length := 1
		for length < len(numbers) && numbers[length] == numbers[0]+length {
			length++
		}
		run := fmt.Sprint(numbers[0])
		if length > 1 {
			run += fmt.Sprint("-", numbers[length-1])
		}
		runs, numbers = append(runs, run), numbers[length:]
	}
	if len(numbers) > 0 {
		runs = append(runs, "and more")
	}
	return strings.Join(runs, ", ")
}
