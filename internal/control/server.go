// Package control is both ends of a switch's control socket, by which the operator's commands look inside the
// switch and change it. It speaks JSON over HTTP, and is private to one version of the program.
package control

import (
	"encoding/json"
	"iter"
	"net/http"
	"sync"

	"pepswitch/dataplane"
	"pepswitch/internal/rulefile"
	"pepswitch/ofagent"
)

// A Server answers for one switch. It checks nobody's identity: the socket's mode does that.
type Server struct {
	Name, Version string
	Switch        *dataplane.Switch
	Agent         *ofagent.Agent
	// Events are counters from outside the switch, to report with its own.
	Events []func() []dataplane.Counter

	changingPorts sync.Mutex
}

// Handler returns the server's routes.
func (s *Server) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /state", answer(func(*http.Request) (State, error) { return s.State(), nil }))
	mux.Handle("GET /activity", answerEach(s.watch, true))
	mux.Handle("GET /capture", answerEach(s.capture, true))
	mux.Handle("GET /macs", answer(s.macs))
	mux.Handle("GET /trace", answer(s.trace))
	mux.Handle("GET /doctor", answer(s.examine))
	mux.Handle("GET /flows", answerEach(s.entries, false))
	mux.Handle("POST /flows", answer(s.install(rulefile.Add)))
	mux.Handle("PUT /flows", answer(s.install(rulefile.Replace)))
	mux.Handle("DELETE /flows", answer(s.delete))
	mux.Handle("POST /ports", answer(s.addPort))
	mux.Handle("DELETE /ports", answer(s.removePort))
	return mux
}

// answer sends what handle returns as JSON, or its error as text.
func answer[T any](handle func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		result, err := handle(r)
		if err != nil {
			refuse(w, err)
			return
		}
		_ = json.NewEncoder(w).Encode(result) // It fails only when the client has gone.
	}
}

// answerEach is answer for a list, which it sends a line at a time. A live list is never held back in a buffer.
func answerEach[T any](handle func(*http.Request) (iter.Seq[T], error), live bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		items, err := handle(r)
		if err != nil {
			refuse(w, err)
			return
		}
		encoder := json.NewEncoder(w)
		for item := range items {
			if encoder.Encode(item) != nil || live && http.NewResponseController(w).Flush() != nil {
				return
			}
		}
	}
}

func refuse(w http.ResponseWriter, err error) {
	http.Error(w, err.Error(), http.StatusUnprocessableEntity)
}
