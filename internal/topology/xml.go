package topology

import (
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"

	"pepswitch/internal/textfile"
)

const (
	// maxXMLTagBytes bounds a tag, whose attributes the decoder holds all at once.
	maxXMLTagBytes = 64 << 10
	// maxXMLValues bounds GraphML's keys, and the values of one node or link.
	maxXMLValues = 1000
)

// record is a node, a link or a GraphML key. Its values are its attributes, the text of each element
// inside it by that element's path, and the text of each GraphML data element by "data:KEY".
type record struct {
	line   textfile.Line
	kind   string
	values map[string]string
}

// xmlReader reads SNDlib's XML and GraphML, with the names of elements and attributes in any letter case.
type xmlReader struct {
	graph    *foreignGraph
	root     string
	path     []string // the open elements
	record   *record  // the open record, or nil
	depth    int      // of the open record
	text     []byte   // since the last start of an element
	keys     map[string]string
	directed bool
}

// recordPaths lists where records lie. Paths and demands name links and nodes too, elsewhere.
var recordPaths = [][]string{
	{"network", "networkstructure", "nodes", "node"},
	{"network", "networkstructure", "links", "link"},
	{"graphml", "key"},
	{"graphml", "graph", "node"},
	{"graphml", "graph", "edge"},
}

func parseXML(graph *foreignGraph, text string) (*Topology, error) {
	r := xmlReader{graph: graph, keys: map[string]string{}}
	decoder := xml.NewDecoder(strings.NewReader(text))
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	for {
		lineNumber, _ := decoder.InputPos()
		line := textfile.Line(lineNumber)
		if startsLongTag(text[decoder.InputOffset():]) {
			return nil, r.graph.errorf(line, "a tag is longer than the limit of %d bytes", maxXMLTagBytes)
		}
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return r.graph.merge(r.directed)
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return nil, r.graph.errorf(textfile.Line(syntax.Line), "%.200s", syntax.Msg)
		}
		if err != nil {
			return nil, r.graph.errorf(line, "%.200v", err)
		}
		if err := r.read(line, token); err != nil {
			return nil, err
		}
	}
}

// startsLongTag relies on this: no tag holds a "<", while one may hold ">" between quotes.
func startsLongTag(rest string) bool {
	return len(rest) > maxXMLTagBytes && rest[0] == '<' && rest[1] != '!' && rest[1] != '/' &&
		!strings.Contains(rest[1:maxXMLTagBytes+1], "<")
}

func (r *xmlReader) read(line textfile.Line, token xml.Token) error {
	switch token := token.(type) {
	case xml.StartElement:
		return r.open(line, token)
	case xml.CharData:
		if r.record != nil {
			r.text = append(r.text, token...)
		}
	case xml.EndElement:
		return r.close()
	}
	return nil
}

func (r *xmlReader) open(line textfile.Line, element xml.StartElement) error {
	if len(r.path) == MaxDepth {
		return r.graph.errorf(line, "elements nest deeper than the limit of %d", MaxDepth)
	}
	name := strings.ToLower(element.Name.Local)
	attributes := map[string]string{}
	for _, attribute := range element.Attr {
		attributes[strings.ToLower(attribute.Name.Local)] = strings.TrimSpace(attribute.Value)
	}
	if name == "data" {
		name = "data:" + r.keys[attributes["key"]]
	}
	r.path, r.text = append(r.path, name), r.text[:0]
	switch {
	case len(r.path) == 1 && r.root != "":
		return r.graph.errorf(line, "a second document starts here")
	case len(r.path) == 1 && name != "network" && name != "graphml":
		return r.graph.errorf(line, "expected SNDlib's <network> or <graphml>, not <%.40s>", name)
	case len(r.path) == 1:
		r.root, r.directed = name, name == "network"
	case len(r.path) == 2 && name == "graph":
		r.directed = strings.EqualFold(attributes["edgedefault"], "directed")
	case r.record != nil && name == "graph":
		return r.graph.errorf(line, "a graph inside a node is not supported")
	case slices.ContainsFunc(recordPaths, func(path []string) bool { return slices.Equal(path, r.path) }):
		r.record, r.depth = &record{line, name, attributes}, len(r.path)
	}
	return nil
}

func (r *xmlReader) close() error {
	path, record := r.path, r.record
	r.path = path[:len(path)-1]
	switch {
	case record == nil:
		return nil
	case len(record.values) > maxXMLValues || len(r.keys) > maxXMLValues:
		return r.graph.errorf(record.line, "more than the limit of %d kinds of value", maxXMLValues)
	case len(path) == r.depth:
		r.record = nil
		return r.add(record)
	case len(path) <= r.depth+2:
		record.values[strings.Join(path[r.depth:], "/")] = strings.TrimSpace(string(r.text))
	}
	r.text = r.text[:0]
	return nil
}

func (r *xmlReader) add(record *record) error {
	values := record.values
	switch record.kind {
	case "key":
		r.keys[values["id"]] = strings.ToLower(values["attr.name"])
		return nil
	case "node":
		return r.graph.node(record.line, values["id"], cmp.Or(values["data:label"], values["data:name"]))
	case "link":
		return r.graph.link(record.line, values["source"], values["target"], values["preinstalledmodule/capacity"], 1)
	default:
		return r.graph.link(record.line, values["source"], values["target"], values["data:linkspeedraw"], 1e6)
	}
}
