// Package textfile reads the files that people write, however their editor saved them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Read returns a file's text as Decode gives it. A file of more than limit bytes is refused. Errors name the file.
func Read(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > limit {
		return "", tooLarge(path, limit)
	}
	return ReadFrom(path, file, limit)
}

// ReadFrom is Read for a stream, such as standard input; name stands for it in errors.
func ReadFrom(name string, r io.Reader, limit int64) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(data)) > limit {
		return "", tooLarge(name, limit)
	}
	return Decode(name, data)
}

func tooLarge(name string, limit int64) error {
	return fmt.Errorf("%s: larger than the limit of %d bytes", name, limit)
}

// An Error is a fault at one line of a file.
type Error struct {
	Name  string
	Line  Line
	Cause string
}

func (e *Error) Error() string {
	if e.Name == "" {
		return fmt.Sprintf("line %d: %s", e.Line, e.Cause)
	}
	return fmt.Sprintf("%s:%d: %s", e.Name, e.Line, e.Cause)
}

// A Line is a line number, from 1.
type Line int

// Errorf returns the error NAME:LINE: cause.
func (l Line) Errorf(name, format string, args ...any) error {
	return &Error{Name: name, Line: l, Cause: fmt.Sprintf(format, args...)}
}

// Warnf logs the warning NAME:LINE: cause.
func (l Line) Warnf(name, format string, args ...any) {
	slog.Warn(l.Errorf(name, format, args...).Error())
}

// unreadable stands for the bytes of a comment that are not UTF-8. Unicode keeps it for a program's own use.
const unreadable = "\ufdd0"

var (
	comment  = regexp.MustCompile(`#.*|<!--(?s:.*?)-->`)
	notASCII = regexp.MustCompile(`[^\x00-\x7f]+`)
)

// CheckValue refuses a value with bytes that Decode let pass because they looked like a comment's, as after a "#"
// between quotes.
func CheckValue(value string) error {
	if strings.Contains(value, unreadable) {
		return errors.New("this text is not UTF-8: save the file as UTF-8")
	}
	return nil
}

// Joining files leaves byte-order marks in the middle, copying from a web page brings no-break and zero-width
// spaces, and DOS tools end a file with Ctrl-Z.
var cleaner = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\u00a0", " ", "\x1a", "")

// Decode turns UTF-8, UTF-16 or UTF-32 into UTF-8 with plain spaces, "\n" line ends and no byte-order mark.
// It does not guess at legacy code pages: they get an *Error, except in a comment of the form "# ..." or "<!-- ... -->".
func Decode(name string, data []byte) (string, error) {
	if wide := wideEncoding(data); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(data)
		if err != nil {
			return "", Line(1).Errorf(name, "%v", err)
		}
		// The decoder marks what it cannot read; make that invalid again, so that it is reported below.
		data = bytes.ReplaceAll(decoded, []byte("\ufffd"), []byte{0})
	}
	text := cleaner.Replace(string(data))
	if utf8.ValidString(text) && !strings.Contains(text, "\x00") {
		return text, nil
	}
	text = comment.ReplaceAllStringFunc(text, func(found string) string {
		if utf8.ValidString(found) {
			return found
		}
		return notASCII.ReplaceAllString(found, unreadable)
	})
	line := Line(1)
	for i, r := range text {
		switch {
		case r == '\n':
			line++
		case r == 0:
			return "", line.Errorf(name, "not text: the file is binary or damaged")
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], "\ufffd"):
			return "", line.Errorf(name, "byte 0x%02x is not UTF-8: save the file as UTF-8", text[i])
		}
	}
	return text, nil
}

// wideEncoding goes by the byte-order mark, or else by the zeros of a first character that is ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(data) >= 2 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(data) >= 2 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
