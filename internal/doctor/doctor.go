// Package doctor checks whether a host and its interfaces can run a switch well. It changes nothing.
package doctor

import (
	"fmt"
	"regexp"
	"strings"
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

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

// shellWord quotes a name, since people paste remedies into a root shell and an interface may be called $(anything).
func shellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}
