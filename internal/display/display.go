// Package display prints tables and JSON. Names come from files, peers and packets, so nothing that it prints can
// move a terminal's cursor, change its colours or forge a line.
package display

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Safe returns text with whatever is not printable, line ends and tabs too, written as a Go escape.
func Safe(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(text[:size])
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// SafeLines is Safe for a message of several lines.
func SafeLines(text string) string {
	lines := strings.Split(strings.ReplaceAll(text, "\t", "    "), "\n")
	for i, line := range lines {
		lines[i] = Safe(line)
	}
	return strings.Join(lines, "\n")
}

// JSON prints value, indented.
func JSON(w io.Writer, value any) error { return printJSON(w, value, "  ") }

// JSONLine prints value on one line, as an item of a stream.
func JSONLine(w io.Writer, value any) error { return printJSON(w, value, "") }

func printJSON(w io.Writer, value any, indent string) error {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetIndent("", indent)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	// The encoder leaves DEL, the C1 controls and the marks that reverse text as they are.
	out := make([]byte, 0, encoded.Len())
	for _, r := range encoded.String() {
		if r == '\n' || unicode.IsPrint(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	_, err := w.Write(out)
	return err
}

// A Table lines up rows in columns.
type Table struct {
	writer *tabwriter.Writer
}

// NewTable starts a table, with a heading row if any headings are given. Nothing is printed before Flush.
func NewTable(w io.Writer, headings ...string) *Table {
	table := &Table{writer: tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	if len(headings) > 0 {
		fmt.Fprintln(table.writer, strings.Join(headings, "\t"))
	}
	return table
}

// Row adds a row. Each cell is formatted as by fmt.Sprint, and made Safe.
func (t *Table) Row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = Safe(fmt.Sprint(cell))
	}
	fmt.Fprintln(t.writer, strings.TrimRight(strings.Join(texts, "\t"), "\t"))
}

// Flush prints the table.
func (t *Table) Flush() error { return t.writer.Flush() }
