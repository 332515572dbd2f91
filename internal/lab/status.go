package lab

import (
	"context"
	"strings"
)

// Status is a lab's plan, and what of it works.
type Status struct {
	Plan
	Page string `json:"page,omitempty"`
	// Pids has each switch that runs.
	Pids map[string]int `json:"pids"`
	// LinksDown lists the links that have been cut.
	LinksDown []Link `json:"links_down"`
	// Ended names each process that should run and does not.
	Ended []string `json:"ended"`
	// Waiting is what keeps our controller from being ready.
	Waiting []string `json:"waiting"`
}

// Status looks at a lab's processes and links, and asks its controller.
func (l *Lab) Status(ctx context.Context) (Status, error) {
	status := Status{Plan: l.Plan, Page: l.Page(), Pids: map[string]int{}, LinksDown: []Link{}, Ended: []string{}, Waiting: []string{}}
	for _, sw := range l.Switches {
		if pid := livePid(l.Dir, sw.Name); pid != 0 {
			status.Pids[sw.Name] = pid
		} else {
			status.Ended = append(status.Ended, sw.Name)
		}
	}
	for i, link := range l.Links {
		up, err := l.Wire(i).IsUp()
		if err != nil {
			return status, err
		}
		if !up {
			status.LinksDown = append(status.LinksDown, link)
		}
	}
	running := l.ControllerPid() != 0
	switch {
	case strings.HasPrefix(l.External, "tcp:") && !running:
		status.Ended = append(status.Ended, "the relay to the controller")
	case l.External != "":
	case !running:
		status.Ended = append(status.Ended, "the controller")
	default:
		state, err := l.State(ctx)
		if err != nil {
			return status, err
		}
		status.Waiting = append(status.Waiting, state.Waiting...)
	}
	return status, nil
}
