package hostlink

import (
	"fmt"
	"regexp"
	"strings"
)

// An Objection says why something should not be done, and what would mend that. The zero value is none.
type Objection struct {
	Why string
	// Command may be empty. AtPeer says that it is for the namespace of a veth's other end.
	Command string
	AtPeer  bool
}

// Stands reports whether there is an objection.
func (o Objection) Stands() bool { return o.Why != "" }

// String gives the reason and the remedy as one sentence.
func (o Objection) String() string {
	switch {
	case o.Command == "":
		return o.Why
	case o.AtPeer:
		return fmt.Sprintf("%s: run `%s` in the peer's namespace", o.Why, o.Command)
	}
	return fmt.Sprintf("%s: run `%s`", o.Why, o.Command)
}

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

// ShellWord quotes a name, since people paste remedies into a root shell and an interface may be called $(anything).
func ShellWord(name string) string {
	if plainWord.MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}
