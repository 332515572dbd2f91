// Package replay runs captures through the switch's own pipeline, on the captures' clock.
package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
)

// An Input is a capture, and the port by which its frames arrive.
type Input struct {
	Port uint32
	Path string
}

// Result sums up a replay.
type Result struct {
	Frames int `json:"frames"`
	// Padded frames were captured only in part, and zeros stood for the rest.
	Padded      int               `json:"padded"`
	Seconds     float64           `json:"seconds"`
	PinnedFlows int               `json:"pinned_flows"` // at the end
	Files       []File            `json:"files"`
	Drops       []control.Counter `json:"drops"`
	Events      []control.Counter `json:"events"`
}

// A File holds what left by one port, or went to the controller.
type File struct {
	Path   string `json:"path"`
	Frames int    `json:"frames"`
}

type source struct {
	Input
	*capture
	info os.FileInfo
}

type session struct {
	sw      *Offline
	sources []source // each with its next frame read
	outputs []*output
	start   time.Time
	now     time.Time
	result  Result
}

// Run merges the inputs by time, and writes dir/PORT.pcap for every port and dir/controller.pcap.
// If it fails, it leaves dir's files as they were.
func Run(ctx context.Context, setup Setup, inputs []Input, dir string) (Result, error) {
	var s session
	for _, input := range inputs {
		file, err := os.Open(input.Path)
		if err != nil {
			return Result{}, err
		}
		defer file.Close()
		opened := source{Input: input}
		if opened.info, err = file.Stat(); err == nil {
			opened.capture, err = openCapture(file)
		}
		if err != nil {
			return Result{}, fmt.Errorf("%s: %w", input.Path, err)
		}
		s.sources = append(s.sources, opened)
		setup.Ports = append(slices.Clip(setup.Ports), input.Port)
	}
	var err error
	if s.sw, err = setup.Build(); err != nil {
		return Result{}, err
	}
	defer s.sw.Close()
	defer func() {
		for _, output := range s.outputs {
			output.discard()
		}
	}()
	if err := s.connect(dir); err != nil {
		return Result{}, err
	}
	if err := s.play(ctx); err != nil {
		return Result{}, err
	}
	return s.finish()
}

func (s *session) connect(dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for _, port := range s.sw.Ports() {
		name := fmt.Sprint(port.Number)
		if port.Number == flowtable.PortLocal {
			name = "local"
		}
		sink, err := s.addOutput(filepath.Join(dir, name+".pcap"))
		if err != nil {
			return err
		}
		s.sw.ports[port.Number].SetSink(sink)
	}
	sink, err := s.addOutput(filepath.Join(dir, "controller.pcap"))
	if err != nil {
		return err
	}
	s.sw.Observe(dataplane.Observer{PacketIn: func(packet *dataplane.PacketIn) dataplane.PacketInResult {
		sink(packet.Frame)
		return dataplane.Delivered
	}})
	return nil
}

func (s *session) addOutput(path string) (sink func([]byte), err error) {
	if info, err := os.Stat(path); err == nil && slices.ContainsFunc(s.sources, func(in source) bool { return os.SameFile(info, in.info) }) {
		return nil, fmt.Errorf("%s is an input, and would be overwritten: choose another --out", path)
	}
	output, err := createOutput(path)
	if err != nil {
		return nil, err
	}
	s.outputs = append(s.outputs, output)
	return func(frame []byte) { output.write(s.now, frame) }, nil
}

func (s *session) play(ctx context.Context) error {
	for i := len(s.sources) - 1; i >= 0; i-- {
		if err := s.advance(i); err != nil {
			return err
		}
	}
	for len(s.sources) > 0 {
		if ctx.Err() != nil {
			return errors.New("interrupted; nothing was written")
		}
		earliest := 0
		for i := range s.sources {
			if s.sources[i].time.Before(s.sources[earliest].time) {
				earliest = i
			}
		}
		s.feed(s.sources[earliest])
		if err := s.advance(earliest); err != nil {
			return err
		}
	}
	return nil
}

// advance reads a source's next frame, or drops the source at its end.
func (s *session) advance(i int) error {
	source := s.sources[i]
	if err := source.next(); errors.Is(err, io.EOF) {
		s.sources = slices.Delete(s.sources, i, i+1)
	} else if err != nil {
		return fmt.Errorf("%s: frame %d: %w", source.Path, source.count, err)
	}
	return nil
}

// maxSpan keeps the switch's clock far from overflow, whatever a capture's timestamps say.
const maxSpan = 100 * 365 * 24 * time.Hour

func (s *session) feed(in source) {
	if s.result.Frames == 0 {
		s.start = in.time
	}
	s.result.Frames++
	if in.padded {
		s.result.Padded++
	}
	s.now = in.time
	// Unlike Send, a source gets a frame that is too long counted as a drop.
	frame := in.frame
	s.sw.ports[in.Port].SetSource(func() (next []byte) {
		next, frame = frame, nil
		return next
	})
	s.sw.Step(min(s.now.Sub(s.start), maxSpan))
}

func (s *session) finish() (Result, error) {
	for _, output := range s.outputs {
		if err := output.close(); err != nil {
			return Result{}, err
		}
	}
	for _, output := range s.outputs {
		if err := output.publish(); err != nil {
			return Result{}, err
		}
		s.result.Files = append(s.result.Files, File{output.path, output.frames})
	}
	s.result.Seconds = s.sw.Now().Seconds()
	s.result.PinnedFlows = s.sw.Tables()[flowtable.NumTables].Active
	s.result.Drops, s.result.Events = control.Counters(s.sw.Drops()), control.Counters(s.sw.Events())
	return s.result, nil
}
