package measure

import (
	"cmp"
	"strings"

	"pepswitch/bench/internal/forwarder"
)

// A subject is a forwarder that is measured.
type subject struct {
	kind  forwarder.Kind
	build string // another build of pepswitch, or ""
}

func (s subject) String() string {
	if s.build == "" {
		return string(s.kind)
	}
	return string(s.kind) + " (" + s.build + ")"
}

// IsOtherBuild reports whether the subject of a result is another build of that kind of pepswitch.
func IsOtherBuild(subject string, kind forwarder.Kind) bool {
	return strings.HasPrefix(subject, string(kind)+" (")
}

// subjects returns a subject for each kind, and after each pepswitch the build that it is measured against.
func (o Options) subjects(kinds ...forwarder.Kind) (all []subject) {
	for _, kind := range kinds {
		if all = append(all, subject{kind: kind}); o.Against != "" && kind.IsPepswitch() {
			all = append(all, subject{kind, o.Against})
		}
	}
	return all
}

func (o Options) binary(s subject) string { return cmp.Or(s.build, o.Binary) }
