package topology

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"

	"pepswitch/internal/textfile"
)

// Load reads a topology file. Where no file has the name of a built-in topology, that name means it.
func Load(path string) (*Topology, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if data, err := builtin.ReadFile("builtin/" + strings.ToLower(path) + ".yaml"); err == nil {
			return Parse(path, data)
		}
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxFileBytes+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

var (
	startsXML    = regexp.MustCompile(`^\s*<`)
	startsSNDlib = regexp.MustCompile(`(?i)^(\s|#.*\n)*(\?SNDlib|(META|NODES)\s*\()`)
	xmlEncoding  = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)`)
)

// Parse reads a topology, and tells its format from its content. Errors are NAME:LINE: cause.
func Parse(name string, data []byte) (*Topology, error) {
	if len(data) > MaxFileBytes {
		return nil, fmt.Errorf("%s: larger than the limit of %d bytes", name, MaxFileBytes)
	}
	text, err := textfile.Decode(fromDeclaredEncoding(data))
	if err != nil {
		if located, ok := errors.AsType[*textfile.Error](err); ok {
			located.Name = name
		}
		return nil, err
	}
	switch {
	case strings.TrimSpace(text) == "":
		return nil, textfile.Line(1).Errorf(name, "the file is empty")
	case startsXML.MatchString(text):
		return parseXML(name, text)
	case startsSNDlib.MatchString(text):
		return parseSNDlib(name, text)
	}
	return parseYAML(name, text)
}

// fromDeclaredEncoding converts XML that names its code page, as SNDlib's does. An editor that saves
// such a file as UTF-8 leaves the declaration as it was, so valid UTF-8 is taken as that.
func fromDeclaredEncoding(data []byte) []byte {
	declared := xmlEncoding.FindSubmatch(data)
	if declared == nil || utf8.Valid(data) {
		return data
	}
	encoding, err := htmlindex.Get(string(declared[1]))
	if err != nil || strings.HasPrefix(strings.ToLower(string(declared[1])), "utf") {
		return data
	}
	decoded, err := encoding.NewDecoder().Bytes(data)
	if err != nil {
		return data
	}
	return decoded
}
