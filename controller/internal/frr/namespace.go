package frr

import (
	"fmt"
	"runtime"

	"github.com/vishvananda/netns"
)

// inNamespace has open make its sockets in the network namespace at path, or in our own if that is empty.
func inNamespace(path string, open func() error) error {
	if path == "" {
		return open()
	}
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			done <- err
			return
		}
		defer home.Close()
		away, err := netns.GetFromPath(path)
		if err == nil {
			defer away.Close()
			err = netns.Set(away)
		}
		if err != nil {
			done <- fmt.Errorf("enter the namespace %s: %w", path, err)
		} else {
			done <- open()
		}
		// A thread that cannot return stays locked, and so ends with this goroutine.
		if err != nil || netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
	}()
	return <-done
}
