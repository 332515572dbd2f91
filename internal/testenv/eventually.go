package testenv

import (
	"testing"
	"time"
)

// Eventually polls until done reports true. Its patience suits a busy machine; what names the event in the failure.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	patience, pause := time.Minute, 10*time.Millisecond
	if InGuest() {
		patience, pause = 3*patience, 10*pause
	}
	for deadline := time.Now().Add(patience); !done(); time.Sleep(pause) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, what)
		}
	}
}
