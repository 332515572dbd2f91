package textfile

import (
	"errors"
	"io"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3" // not goccy/go-yaml, which can need over 10 s or 500 MB for a file of 1 MB
)

const (
	// MaxYAMLBytes is the size of the largest YAML file.
	MaxYAMLBytes = 1 << 20
	// MaxYAMLDepth is how deep lists and mappings may nest.
	MaxYAMLDepth = 32
)

// ReadYAML reads a file with Read, and decodes it with DecodeYAML.
func ReadYAML[T any](path string, into *T) error {
	text, err := Read(path, MaxYAMLBytes)
	if err != nil {
		return err
	}
	return DecodeYAML(path, text, into)
}

// DecodeYAML fills into from one YAML document. Every error is NAME:LINE: cause.
//
// A struct's keys are its `yaml` tags, or else its field names, in any letter case and with "-" and "_" alike. An
// unknown or repeated key is an error, and an absent one leaves its field as it was. So does an empty one, with a
// warning, unless the field has the tag `empty:"refused"`. A field of type Line gets the line where its struct begins.
// A string gets the text as written, even if that looks like a number. A single value may stand for a list of one.
// time.Duration and encoding.TextUnmarshaler read their own text; a struct that is a TextUnmarshaler may be given as a
// mapping too. Aliases are refused.
func DecodeYAML[T any](name, text string, into *T) error {
	if len(text) > MaxYAMLBytes {
		return tooLarge(name, MaxYAMLBytes)
	}
	body, err := parseYAML(idleIndent.ReplaceAllString(text, "$1"))
	var d decoder
	if err == nil && body != nil {
		err = d.decodeNode(body, reflect.ValueOf(into).Elem(), "the file")
	}
	if located, ok := errors.AsType[*Error](err); ok {
		located.Name = name
	}
	if err != nil {
		return err
	}
	for _, key := range d.emptyKeys {
		Line(key.Line).WarnEmpty(name, key.Value)
	}
	return nil
}

// WarnEmpty warns that a key without a value counts as left out.
func (l Line) WarnEmpty(name, key string) {
	l.Warnf(name, "%s has no value, and counts as left out", key)
}

func parseYAML(text string) (*yaml.Node, error) {
	var body *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return body, nil
		} else if err != nil {
			return nil, syntaxError(text, err)
		}
		if isEmpty(document.Content[0]) {
			continue
		}
		if body != nil {
			return nil, faultAt(document.Content[0], "a second YAML document; the file may hold only one")
		}
		body = document.Content[0]
		if err := checkDepth(body, MaxYAMLDepth); err != nil {
			return nil, err
		}
	}
}

var (
	parserMessage = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`)
	tabIndent     = regexp.MustCompile(`(?m)^ *\t[ \t]*[^#\s]`)
	// The parser takes a tab for indentation even on a line that holds nothing.
	idleIndent = regexp.MustCompile(`(?m)^[ \t]+(#|$)`)
)

func syntaxError(text string, err error) error {
	parts := parserMessage.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(parts[1])
	if strings.HasPrefix(parts[2], "exceeded max depth") {
		return tooDeep(Line(max(line, 1)))
	}
	if tab := tabIndent.FindStringIndex(text); tab != nil {
		return Line(strings.Count(text[:tab[0]], "\n")+1).Errorf("", "YAML is indented with spaces, and this line has a tab")
	}
	// For these faults the parser counts lines from 0.
	if strings.HasPrefix(parts[2], "did not find expected") {
		line++
	}
	return Line(max(line, 1)).Errorf("", "not valid YAML: %s", parts[2])
}

func checkDepth(node *yaml.Node, levels int) error {
	if levels == 0 && (node.Kind == yaml.MappingNode || node.Kind == yaml.SequenceNode) {
		return tooDeep(Line(node.Line))
	}
	for _, child := range node.Content {
		if err := checkDepth(child, levels-1); err != nil {
			return err
		}
	}
	return nil
}

func tooDeep(line Line) error {
	return line.Errorf("", "nested deeper than the limit of %d levels", MaxYAMLDepth)
}

func isEmpty(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }

func isBlank(node *yaml.Node) bool {
	return isEmpty(node) || node.Kind == yaml.ScalarNode && strings.TrimSpace(node.Value) == ""
}

func faultAt(node *yaml.Node, format string, args ...any) error {
	return Line(node.Line).Errorf("", format, args...)
}
