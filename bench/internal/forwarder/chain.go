package forwarder

import (
	"context"
	"errors"
)

// A Chain is forwarders in a row, which take their turns together.
type Chain []Forwarder

func (c Chain) each(do func(Forwarder) error) (err error) {
	for _, f := range c {
		err = errors.Join(err, do(f))
	}
	return err
}

// Pause pauses them all.
func (c Chain) Pause() error { return c.each(Forwarder.Pause) }

// Resume resumes them all.
func (c Chain) Resume() error { return c.each(Forwarder.Resume) }

// WarmUp passes each flow through the row once.
func (c Chain) WarmUp(_ context.Context, sendEachFlow func() error) error { return sendEachFlow() }

// Status has the sums of their frames, and otherwise what the last one says.
func (c Chain) Status(ctx context.Context) (sum Status, err error) {
	err = c.each(func(f Forwarder) error {
		status, err := f.Status(ctx)
		status.Received += sum.Received
		status.Fast += sum.Fast
		sum = status
		return err
	})
	return sum, err
}

// Close closes them all.
func (c Chain) Close() {
	for _, f := range c {
		f.Close()
	}
}
