// Package control is both ends of a switch's control socket, by which the operator's commands look inside the
// switch and change it. It speaks JSON over HTTP, and is private to one version of the program.
package control

import (
	"encoding/json"
	"net/http"

	"pepswitch/dataplane"
	"pepswitch/ofagent"
)

// A Server answers for one switch. It checks nobody's identity: the socket's mode does that.
type Server struct {
	Name, Version string
	Switch        *dataplane.Switch
	Agent         *ofagent.Agent
	// Events are counters from outside the switch, to report with its own.
	Events []func() []dataplane.Counter
}

// Handler returns the server's routes.
func (s *Server) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /state", answer(func(*http.Request) (State, error) { return s.State(), nil }))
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

func refuse(w http.ResponseWriter, err error) {
	http.Error(w, err.Error(), http.StatusUnprocessableEntity)
}
