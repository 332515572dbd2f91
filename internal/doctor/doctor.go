// Package doctor checks whether a host and its interfaces can run a switch well.
package doctor

import (
	"fmt"

	"pepswitch/internal/hostlink"
)

// Status is how much a finding matters.
type Status string

// The statuses.
const (
	OK      Status = "ok"
	Warning Status = "warning" // the switch runs, but slower or with some traffic at risk
	Problem Status = "problem" // the switch cannot start
)

// A Check is one finding.
type Check struct {
	Interface string `json:"interface,omitempty"` // empty for the host
	Name      string `json:"check"`
	Status    Status `json:"status"`
	Finding   string `json:"finding"`
	Remedy    string `json:"remedy,omitempty"` // a shell command, wherever one can mend it
}

func ok(name, format string, args ...any) Check {
	return Check{Name: name, Status: OK, Finding: fmt.Sprintf(format, args...)}
}

func fault(status Status, name, finding, remedy string) Check {
	return Check{Name: name, Status: status, Finding: finding, Remedy: remedy}
}

// objection turns what the table of drivers objects to into a warning.
func objection(name string, o hostlink.Objection) Check {
	if o.AtPeer {
		// Pasted here, the command might change an interface of the same name.
		return fault(Warning, name, o.String(), "")
	}
	return fault(Warning, name, o.Why, o.Command)
}
