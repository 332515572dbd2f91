package display

import (
	"bytes"
	"fmt"
	"io"
)

// A Page gathers lines and tables, and prints them in one write. The zero value is empty.
type Page struct {
	text  bytes.Buffer
	table *Table
}

// Linef adds a line, made Safe.
func (p *Page) Linef(format string, args ...any) {
	p.endTable()
	p.text.WriteString(Safe(fmt.Sprintf(format, args...)) + "\n")
}

// Gap adds an empty line, unless the page is still empty.
func (p *Page) Gap() {
	if p.endTable(); p.text.Len() > 0 {
		p.text.WriteByte('\n')
	}
}

// Table starts a table after a Gap.
func (p *Page) Table(headings ...string) {
	p.Gap()
	p.table = NewTable(&p.text, headings...)
}

// Row adds a row to the table that was started last.
func (p *Page) Row(cells ...any) { p.table.Row(cells...) }

// Print writes the page.
func (p *Page) Print(w io.Writer) error {
	p.endTable()
	_, err := p.text.WriteTo(w)
	return err
}

func (p *Page) endTable() {
	if p.table != nil {
		_ = p.table.Flush() // A buffer takes every write.
		p.table = nil
	}
}
