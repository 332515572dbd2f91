package topology

import (
	"regexp"
	"strings"

	"pepswitch/internal/textfile"
)

// The lines of SNDlib's native format that matter here. What follows a link's installed capacity is costs.
var (
	sndlibSection = regexp.MustCompile(`^(\w+)\s*\($`)
	sndlibNode    = regexp.MustCompile(`^([^\s()]+)\s*(\([^()]*\))?$`)
	sndlibLink    = regexp.MustCompile(`^[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)\s*([^\s()]*)`)
)

func parseSNDlib(graph *foreignGraph, text string) (*Topology, error) {
	var line, opened textfile.Line
	section := ""
	for content := range strings.Lines(text) {
		line++
		content, _, _ = strings.Cut(content, "#")
		content = strings.TrimSpace(content)
		var err error
		switch {
		case content == "" || section == "" && content[0] == '?':
		case section == "":
			heading := sndlibSection.FindStringSubmatch(content)
			if heading == nil {
				return nil, graph.errorf(line, `expected a section, such as "NODES ("`)
			}
			section, opened = strings.ToUpper(heading[1]), line
		case content == ")" && section == "LINKS":
			return graph.merge(true) // Demands and paths follow, and play no part.
		case content == ")":
			section = ""
		case section == "NODES":
			err = graph.sndlibNode(line, content)
		case section == "LINKS":
			err = graph.sndlibLink(line, content)
		}
		if err != nil {
			return nil, err
		}
	}
	if section != "" {
		return nil, graph.errorf(opened, `the file ends before the ")" of the section %.40s`, section)
	}
	return nil, graph.errorf(line, "the file ends without a section LINKS")
}

func (g *foreignGraph) sndlibNode(line textfile.Line, content string) error {
	fields := sndlibNode.FindStringSubmatch(content)
	if fields == nil {
		return g.errorf(line, `expected a node, "NAME ( LONGITUDE LATITUDE )", or ")"`)
	}
	return g.node(line, fields[1], "")
}

func (g *foreignGraph) sndlibLink(line textfile.Line, content string) error {
	fields := sndlibLink.FindStringSubmatch(content)
	if fields == nil {
		return g.errorf(line, `expected a link, "ID ( SOURCE TARGET ) CAPACITY ...", or ")"`)
	}
	return g.link(line, fields[1], fields[2], fields[3], 1)
}
