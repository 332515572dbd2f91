package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"pepswitch/internal/capture"
	"pepswitch/internal/control"
	"pepswitch/internal/display"
	"pepswitch/internal/lab"
)

type captureFlags struct {
	dropped bool
	file    string
	count   int
}

func (f *captureFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.dropped, "dropped", false, "show only dropped frames, each with its reason")
	flags.StringVarP(&f.file, "write", "w", "", "write pcapng to `FILE`, or with - to standard output")
	parsedFlag(flags, &f.count, "count", "", wholeNumber(1, math.MaxInt32), "stop after `N` frames")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		file, isFile := cmd.OutOrStdout().(*os.File)
		switch {
		case flags.Changed("write") && f.file == "":
			return errors.New("--write needs a file's name, or -")
		case f.file != "" && wantsJSON(cmd):
			return errors.New("give --write or --json, and not both")
		case f.file == "-" && isFile && term.IsTerminal(int(file.Fd())):
			return errors.New("pcapng is not for a terminal: pipe it to `wireshark -k -i -`, or name a file")
		}
		return nil
	}
}

func newCaptureCommand() *cobra.Command {
	var f captureFlags
	var port string
	cmd := &cobra.Command{
		Use:   "capture",
		Short: "Show the frames that enter and leave, or those that are dropped",
		Long: `Show the frames that enter and leave the switch, or those that it drops with their reasons, until Ctrl-C.
It sees the frames that stay in the kernel too, and changes no frame's path.
With --json, each line is one JSON object.`,
		Example: `  sudo pepswitch capture --port 2
  sudo pepswitch capture --dropped
  sudo pepswitch capture --port eth1 -w - | wireshark -k -i -`,
		Args: cobra.NoArgs,
	}
	f.add(cmd)
	parsedFlag(cmd.Flags(), &port, "port", "", checked(func(text string) error {
		_, err := control.ParsePortSpec(text)
		return err
	}), "only this `PORT`, by its number or its interface")
	return forSwitch(cmd, func(client *control.Client, _ []string) error { return f.run(cmd, client, port) })
}

func newLabCaptureCommand() *cobra.Command {
	var f captureFlags
	cmd := &cobra.Command{
		Use:   "capture A B",
		Short: "Show the frames on the link between two switches, or between a host and its switch",
		Example: `  sudo pepswitch lab capture west north
  sudo pepswitch lab capture west north -w - | wireshark -k -i -`,
		Args: cobra.ExactArgs(2),
		RunE: withLab(func(cmd *cobra.Command, l *lab.Lab, args []string) error {
			sw, port, err := l.CapturePoint(args[0], args[1])
			if err != nil {
				return err
			}
			return f.run(cmd, control.DialSocket(sw.Instance, l.ControlSocket(sw)), fmt.Sprint(port))
		}),
	}
	f.add(cmd)
	addJSONFlag(cmd)
	return cmd
}

func (f *captureFlags) run(cmd *cobra.Command, client *control.Client, port string) (err error) {
	var out *frameWriter
	var frames int
	var missed uint64
	defer func() {
		if out != nil {
			err = errors.Join(err, out.close())
			fmt.Fprintf(cmd.ErrOrStderr(), "%d frames captured; %d came too fast to be copied\n", frames, missed)
		}
	}()
	for part, err := range client.Capture(cmd.Context(), port, f.dropped) {
		if cmd.Context().Err() != nil {
			return nil
		}
		if err == nil && out == nil { // only now, so that a refusal leaves an earlier file alone
			if out, err = f.open(cmd, part); err == nil {
				fmt.Fprintln(cmd.ErrOrStderr(), "capturing; Ctrl-C ends it")
			}
		}
		if err != nil {
			return err
		}
		missed += part.Missed
		for i := range part.Frames {
			if err := out.write(&part.Frames[i]); err != nil {
				return err
			}
			if frames++; frames == f.count {
				return nil
			}
		}
		if err := out.Flush(); err != nil {
			return err
		}
	}
	return errors.New("the switch has stopped")
}

// A frameWriter writes frames in the form that the flags ask for.
type frameWriter struct {
	*bufio.Writer
	write func(*capture.Frame) error
	file  io.Closer
}

func (f *captureFlags) open(cmd *cobra.Command, first control.Captured) (*frameWriter, error) {
	w := &frameWriter{Writer: bufio.NewWriter(cmd.OutOrStdout())}
	if f.file != "" && f.file != "-" {
		file, err := os.OpenFile(f.file, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
		if err != nil {
			return nil, err
		}
		w.Writer, w.file = bufio.NewWriter(file), file
	}
	switch {
	case f.file != "":
		pcapng, err := capture.NewPcapng(w, first.Port, first.Interface)
		w.write = pcapng.Write
		return w, err
	case wantsJSON(cmd):
		w.write = func(frame *capture.Frame) error { return display.JSONLine(w, frame) }
	default:
		w.write = func(frame *capture.Frame) error {
			_, err := fmt.Fprintln(w, frame)
			return err
		}
	}
	return w, nil
}

func (w *frameWriter) close() error {
	err := w.Flush()
	if w.file != nil {
		err = errors.Join(err, w.file.Close())
	}
	return err
}
