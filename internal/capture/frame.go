// Package capture writes the frames that a switch has captured, as text or as pcapng.
package capture

import "time"

// Event is what happened to a frame.
type Event string

// The events.
const (
	Received Event = "in"
	Sent     Event = "out"
	Dropped  Event = "drop"
)

// A Frame is one frame at one port. For a drop that is the port at which it arrived, or that refused to send it.
type Frame struct {
	Time      time.Time `json:"time"`
	Port      uint32    `json:"port"`
	Interface string    `json:"interface"`
	Event     Event     `json:"event"`
	// Reason is the name of a drop's counter.
	Reason string `json:"reason,omitempty"`
	// Length is more than that of Data if the frame was too long to copy whole.
	Length int    `json:"length"`
	Data   []byte `json:"data"`
}
