package textfile

import (
	"errors"
	"reflect"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/token"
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
// unknown or repeated key is an error, and an absent or empty one leaves its field as it was. A field of type Line
// gets the line where its struct begins. A string gets the text as written, even if that looks like a number. A
// single value may stand for a list of one. time.Duration and encoding.TextUnmarshaler read their own text; a struct
// that is a TextUnmarshaler may be given as a mapping too. Aliases are refused.
func DecodeYAML[T any](name, text string, into *T) error {
	if len(text) > MaxYAMLBytes {
		return tooLarge(name, MaxYAMLBytes)
	}
	body, err := parseYAML(text)
	if err == nil && body != nil {
		err = decodeNode(body, reflect.ValueOf(into).Elem(), "the file")
	}
	if located, ok := errors.AsType[*Error](err); ok {
		located.Name = name
	}
	return err
}

func parseYAML(text string) (ast.Node, error) {
	tokens := lexer.Tokenize(text)
	if err := checkDepth(tokens); err != nil {
		return nil, err
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
			return nil, Line(syntax.GetToken().Position.Line).Errorf("", "%s", syntax.GetMessage())
		}
		return nil, Line(1).Errorf("", "%v", err)
	}
	var body ast.Node
	for _, document := range file.Docs {
		if document.Body == nil || document.Body.Type() == ast.DirectiveType {
			continue
		}
		if body != nil {
			return nil, faultAt(document.Body, "a second YAML document; the file may hold only one")
		}
		body = document.Body
	}
	return body, nil
}

// checkDepth comes before the parser, whose time and memory grow with the square of the depth.
func checkDepth(tokens token.Tokens) error {
	var indents []int // The columns of the open block lists and mappings.
	brackets := 0
	for _, t := range tokens {
		switch t.Type {
		case token.SequenceStartType, token.MappingStartType:
			brackets++
		case token.SequenceEndType, token.MappingEndType:
			brackets = max(brackets-1, 0)
		case token.SequenceEntryType, token.MappingKeyType, token.MappingValueType:
			if brackets > 0 {
				break
			}
			column := t.Position.Column
			if t.Type == token.MappingValueType && t.Prev != nil {
				column = t.Prev.Position.Column
			}
			for len(indents) > 0 && indents[len(indents)-1] >= column {
				indents = indents[:len(indents)-1]
			}
			indents = append(indents, column)
		}
		if brackets+len(indents) > MaxYAMLDepth {
			return Line(t.Position.Line).Errorf("", "nested deeper than the limit of %d levels", MaxYAMLDepth)
		}
	}
	return nil
}

func lineOf(node ast.Node) Line { return Line(node.GetToken().Position.Line) }

func faultAt(node ast.Node, format string, args ...any) error {
	return lineOf(node).Errorf("", format, args...)
}
