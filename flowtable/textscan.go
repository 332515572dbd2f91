package flowtable

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// MaxLineBytes is the length of the longest rule, group or meter in text.
const MaxLineBytes = 1 << 20

// A term is one element of rule text: key, key=value, key:value or key(value).
type term struct{ key, value string }

// scanner splits a line into terms. As in ovs-ofctl, commas and spaces both separate them.
type scanner struct {
	rest  string
	ports PortNames
	err   error
}

func newScanner(line string) *scanner {
	if len(line) > MaxLineBytes {
		return &scanner{err: fmt.Errorf("the line is longer than the limit of %d bytes", MaxLineBytes)}
	}
	return &scanner{rest: strings.ToLower(withoutComment(line))}
}

// scan is newScanner for text that may name these ports.
func (names PortNames) scan(line string) *scanner {
	s := newScanner(line)
	s.ports = names
	return s
}

func withoutComment(line string) string {
	if !strings.Contains(line, "#") {
		return line
	}
	for i := 0; i < len(line); i++ {
		switch line[i] {
		case '#':
			return line[:i]
		case '"':
			i = closingQuote(line, i)
		}
	}
	return line
}

// closingQuote returns where the quoted port name that starts at an index ends, or that index if it has no end.
func closingQuote(text string, start int) int {
	return start + 1 + strings.IndexByte(text[start+1:], '"')
}

func isSeparator(c byte) bool { return c == ',' || c == ' ' || c >= '\t' && c <= '\r' }

// opensList reports whether the key's value is all the terms that follow it.
func opensList(key string) bool {
	return key == "actions" || key == "action" || key == "bucket" || key == "bands" || key == "band"
}

// next returns the next term. It returns false at the end, and on an error, which it keeps in s.err.
func (s *scanner) next() (term, bool) {
	text := s.rest
	for text != "" && isSeparator(text[0]) {
		text = text[1:]
	}
	if text == "" || s.err != nil {
		return term{}, false
	}
	keyEnd := 0
	for keyEnd < len(text) && !isSeparator(text[keyEnd]) && text[keyEnd] != '=' && text[keyEnd] != ':' && text[keyEnd] != '(' {
		if text[keyEnd] == '"' {
			keyEnd = closingQuote(text, keyEnd)
		}
		keyEnd++
	}
	key := text[:keyEnd]
	if keyEnd == len(text) || isSeparator(text[keyEnd]) || opensList(key) {
		s.rest = text[min(keyEnd+1, len(text)):]
		return term{key: key}, true
	}
	if key == "" {
		s.err = fmt.Errorf("%q has no name before it: write NAME=VALUE without spaces", text[:1])
		return term{}, false
	}

	end, depth := keyEnd, 0
	for ; end < len(text) && (depth > 0 || !isSeparator(text[end])); end++ {
		switch text[end] {
		case '(':
			depth++
		case ')':
			depth--
		case '"':
			end = closingQuote(text, end)
		}
	}
	value := text[keyEnd+1 : end]
	closed := depth == 0
	if text[keyEnd] == '(' && closed {
		value, closed = strings.CutSuffix(value, ")")
	}
	if !closed {
		s.err = fmt.Errorf("the parentheses of %s do not match", excerpt(text[:end]))
		return term{}, false
	}
	s.rest = text[end:]
	return term{key, value}, true
}

// each calls visit with every remaining term, until the first error.
func (s *scanner) each(visit func(term) error) error {
	for t, ok := s.next(); ok; t, ok = s.next() {
		if err := visit(t); err != nil {
			return err
		}
	}
	return s.err
}

// excerpt quotes a user's text for an error message.
func excerpt(text string) string {
	const longest = 60
	if len(text) > longest {
		return strconv.Quote(text[:longest]) + "..."
	}
	return strconv.Quote(text)
}

// blame names the term, whose key is a known one, in an error about its value.
func (t term) blame(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", t.key, err)
}

func (t term) noValue() error {
	if t.value != "" {
		return fmt.Errorf("%s takes no value, but has %s", t.key, excerpt(t.value))
	}
	return nil
}

var errNoValue = errors.New("the value is missing")

// parseNumber reads a decimal, 0x hexadecimal or 0 octal number, as ovs-ofctl does.
func parseNumber(text string, largest uint64) (uint64, error) {
	if text == "" {
		return 0, errNoValue
	}
	n, err := strconv.ParseUint(text, 0, 64)
	if err != nil || n > largest {
		return 0, fmt.Errorf("%s is not a number from 0 to %d", excerpt(text), largest)
	}
	return n, nil
}

// readNumber stores the term's value in a number of any size.
func readNumber[T uint8 | uint16 | uint32 | uint64](t term, into *T) error {
	n, err := parseNumber(t.value, uint64(^T(0)))
	*into = T(n)
	return t.blame(err)
}

// readMasked stores a 64-bit VALUE or VALUE/MASK.
func readMasked(t term, value, mask *uint64) error {
	text, maskText, hasMask := strings.Cut(t.value, "/")
	*mask = math.MaxUint64
	if hasMask && maskText != "-1" {
		if err := readNumber(term{t.key, maskText}, mask); err != nil {
			return err
		}
	}
	return readNumber(term{t.key, text}, value)
}

// termList builds a list of terms with commas between them.
type termList []byte

func (l *termList) add(text string) {
	if len(*l) > 0 {
		*l = append(*l, ',')
	}
	*l = append(*l, text...)
}

func (l *termList) addf(format string, args ...any) {
	l.add("")
	*l = fmt.Appendf(*l, format, args...)
}
