package testenv

import (
	"bytes"
	"log/slog"
	"testing"
)

// Log collects what goes to the default logger until the test ends. The test cannot be a parallel one.
func Log(t testing.TB) *bytes.Buffer {
	before, log := slog.Default(), new(bytes.Buffer)
	slog.SetDefault(slog.New(slog.NewTextHandler(log, nil)))
	t.Cleanup(func() { slog.SetDefault(before) })
	return log
}
