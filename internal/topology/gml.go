package topology

import (
	"html"
	"regexp"
	"strings"

	"pepswitch/internal/textfile"
)

var (
	// Keys such as Creator may come before the graph.
	startsGML = regexp.MustCompile(`(?i)^(\s|#.*\n|\w+[ \t]+("[^"]*"|[\d.]+))*graph\s*\[`)
	gmlKey    = regexp.MustCompile(`^[A-Za-z_][\w.-]*$`)
)

// gmlReader reads GML: pairs of a key and a value, which is a number, a quoted string or a list of pairs in brackets.
type gmlReader struct {
	graph    *foreignGraph
	rest     string
	line     textfile.Line
	graphs   int
	directed bool
}

func parseGML(graph *foreignGraph, text string) (*Topology, error) {
	r := gmlReader{graph: graph, rest: text, line: 1}
	if _, err := r.list(nil); err != nil {
		return nil, err
	}
	return graph.merge(r.directed)
}

// list reads up to the end of the list that the keys of path have opened, and returns the values that matter here.
func (r *gmlReader) list(path []string) (map[string]string, error) {
	opened, values := r.line, map[string]string{}
	for {
		key := r.token()
		switch {
		case key == "" && len(path) == 0, key == "]" && len(path) > 0:
			return values, nil
		case key == "":
			return nil, r.graph.errorf(opened, `the file ends before the "]" of this %.40s`, path[len(path)-1])
		case !gmlKey.MatchString(key):
			return nil, r.graph.errorf(r.line, "expected a key, not %.40q", key)
		}
		key = strings.ToLower(key)
		line, value := r.line, r.token()
		switch {
		case value == "" || value == "]":
			return nil, r.graph.errorf(line, "%.40s has no value", key)
		case value == `"`:
			return nil, r.graph.errorf(line, "the text of %.40s has no closing quote", key)
		case value == "[":
			if err := r.nested(line, append(path, key)); err != nil {
				return nil, err
			}
		case key == "id", key == "label", key == "source", key == "target", key == "linkspeedraw", key == "directed":
			if _, repeated := values[key]; repeated {
				return nil, r.graph.errorf(line, "%s is given twice", key)
			}
			values[key] = strings.TrimSpace(html.UnescapeString(strings.Trim(value, `"`)))
		}
	}
}

func (r *gmlReader) nested(line textfile.Line, path []string) error {
	if len(path) > MaxDepth {
		return r.graph.errorf(line, "lists nest deeper than the limit of %d", MaxDepth)
	}
	values, err := r.list(path)
	if err != nil || path[0] != "graph" {
		return err
	}
	switch {
	case len(path) == 1:
		if r.graphs++; r.graphs > 1 {
			return r.graph.errorf(line, "a second graph starts here")
		}
		r.directed = values["directed"] == "1"
	case len(path) == 2 && path[1] == "node":
		return r.graph.node(line, values["id"], values["label"])
	case len(path) == 2 && path[1] == "edge":
		return r.graph.link(line, values["source"], values["target"], values["linkspeedraw"], 1e6)
	}
	return nil
}

// token returns a word, a bracket, a string with its quotes, a lone quote if the string has no end, or "" at the end.
func (r *gmlReader) token() string {
	for r.rest != "" {
		length := 1
		switch r.rest[0] {
		case ' ', '\t', '\n':
			r.take(1)
			continue
		case '#':
			comment, _, _ := strings.Cut(r.rest, "\n")
			r.take(len(comment))
			continue
		case '[', ']':
		case '"':
			length = strings.IndexByte(r.rest[1:], '"') + 2
		default:
			if length = strings.IndexAny(r.rest, " \t\n[]\"#"); length < 0 {
				length = len(r.rest)
			}
		}
		return r.take(length)
	}
	return ""
}

func (r *gmlReader) take(length int) string {
	taken := r.rest[:length]
	r.rest = r.rest[length:]
	r.line += textfile.Line(strings.Count(taken, "\n"))
	return taken
}
