package netlabtest

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"pepswitch/internal/netlab"
)

// Send is for bursts. It waits while the veth's ring is full, as it is when the CPU that empties it is busy.
func Send(from *netlab.RawSocket, frame []byte) error {
	err := from.Send(frame)
	for tries := 0; errors.Is(err, unix.ENOBUFS) && tries < 1000; tries++ {
		time.Sleep(10 * time.Millisecond)
		err = from.Send(frame)
	}
	return err
}
