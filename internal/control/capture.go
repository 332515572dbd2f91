package control

import (
	"context"
	"iter"
	"net/http"
	"net/url"
	"strconv"

	"pepswitch/dataplane"
	"pepswitch/internal/capture"
)

// Captured is a part of a capture. The first has no frames, and says that the capture has begun.
type Captured struct {
	// Port is what the capture is limited to, or else the switch's first. It is zero if there is none.
	Port      uint32          `json:"port,omitempty"`
	Interface string          `json:"interface,omitempty"`
	Frames    []capture.Frame `json:"frames,omitempty"`
	// Missed counts frames that came too fast to be copied. They were forwarded all the same.
	Missed uint64 `json:"missed,omitempty"`
}

// Capture yields the frames of a port, given by its number or its interface, until ctx ends. With no port it takes all.
func (c *Client) Capture(ctx context.Context, port string, dropped bool) iter.Seq2[Captured, error] {
	query := url.Values{"port": {port}, "dropped": {strconv.FormatBool(dropped)}}
	return stream[Captured](ctx, c, request{method: http.MethodGet, path: "/capture", query: query})
}

func (s *Server) capture(r *http.Request) (iter.Seq[Captured], error) {
	filter := dataplane.CaptureFilter{Dropped: r.FormValue("dropped") == "true"}
	var first Captured
	if name := r.FormValue("port"); name != "" {
		port, err := s.findPort(name)
		if err != nil {
			return nil, err
		}
		filter.Port, first = port.Number, Captured{Port: port.Number, Interface: port.Name}
	} else if ports := s.Switch.Ports(); len(ports) > 0 {
		first = Captured{Port: ports[0].Number, Interface: ports[0].Name}
	}
	running, err := s.Switch.Capture(filter)
	if err != nil {
		return nil, err
	}
	return func(yield func(Captured) bool) {
		defer running.Close()
		for more := yield(first); more; {
			frames, missed, err := running.Next(r.Context())
			if more = err == nil; len(frames) > 0 || missed > 0 {
				more = yield(Captured{Frames: s.describeFrames(frames), Missed: missed})
			}
		}
	}, nil
}

func (s *Server) describeFrames(frames []dataplane.CapturedFrame) []capture.Frame {
	names := map[uint32]string{}
	for _, port := range s.Switch.Ports() {
		names[port.Number] = port.Name
	}
	return convert(frames, func(f dataplane.CapturedFrame) capture.Frame {
		event := capture.Received
		if f.Drop != "" {
			event = capture.Dropped
		} else if f.Sent {
			event = capture.Sent
		}
		return capture.Frame{Time: f.Time, Port: f.Port, Interface: names[f.Port], Event: event, Reason: f.Drop, Length: f.Length, Data: f.Data}
	})
}
