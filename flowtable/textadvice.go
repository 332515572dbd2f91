package flowtable

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// This file explains text that was written for a shell, or for a part of Open vSwitch that this switch lacks.

// missingFeatures holds the names of fields and actions, by the feature that they belong to.
var missingFeatures = []struct {
	names  *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^(nxm_nx_)?(ct|ct_\w+|nat)$`), "connection tracking, which this switch does not have"},
	{regexp.MustCompile(`^(nxm_nx_|oxm_of_pkt_)?x{0,2}reg\d+(\[.*)?$`), "registers, which this switch does not have: use metadata and write_metadata"},
	{regexp.MustCompile(`^(move|push|pop|multipath|bundle|bundle_load)$`), "registers and moves between fields, which this switch does not have"},
	{regexp.MustCompile(`^(learn|fin_timeout)$`), "rules that learn, which this switch does not have: normal learns hosts, and insert_flow pins flows"},
	{regexp.MustCompile(`^((nxm_nx_)?tun_\w+|nsh_\w+|encap|decap)$`), "tunnels, which this switch does not have: give it a tunnel's interface as a port"},
	{regexp.MustCompile(`^(conjunction|conj_id)$`), "conjunctive matches, which this switch does not have: write a rule for each combination"},
}

// unknownName is the error for a name that is no field or action of this switch; noun says which was expected.
func unknownName(noun, name string) error {
	for _, feature := range missingFeatures {
		if feature.names.MatchString(name) {
			return fmt.Errorf("%s belongs to Open vSwitch's %s", excerpt(name), feature.advice)
		}
	}
	return fmt.Errorf("unknown %s %s", noun, excerpt(name))
}

var (
	ofctlAdd     = regexp.MustCompile(`(?i)^.*?ovs-ofctl\s.*?add-(flow|group|meter)(\s+(-O\s+\S+|-\S+))*\s+\S+`)
	shellEscaped = regexp.MustCompile(`\\[>()\[\] ]`)
)

// explainPaste replaces the error of a line that was pasted from a script with what to remove.
func explainPaste(line string, err error) error {
	if len(line) > MaxLineBytes {
		return err
	}
	line = strings.TrimSpace(withoutComment(line))
	switch command := ofctlAdd.FindString(line); {
	case command != "":
		return fmt.Errorf("this is a shell command: remove %s, and any quotes around the rest", excerpt(command))
	case strings.Contains(line, "ovs-ofctl ") || strings.Contains(line, "ovs-vsctl "):
		return errors.New("this is a shell command, and adds no rule: remove the line")
	case shellEscaped.MatchString(line):
		return fmt.Errorf("remove the backslash of %s, which only a shell needs", shellEscaped.FindString(line))
	case strings.HasSuffix(line, `\`):
		return errors.New("remove the backslash at the end, and join the next line to this one")
	case strings.HasPrefix(line, `"`) || strings.HasPrefix(line, "'"):
		return errors.New("remove the quotes around the line, which only a shell needs")
	}
	return err
}
