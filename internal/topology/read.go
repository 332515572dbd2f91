package topology

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"

	"pepswitch/internal/textfile"
)

// Options say what to do where a file falls short.
type Options struct {
	// DefaultMbps is the capacity of links whose file gives none. 0 stands for the constant of that name.
	DefaultMbps float64
	// LargestPart keeps that part of a graph that is not connected, which otherwise gets a DisconnectedError.
	LargestPart bool
}

// Report says where a file fell short.
type Report struct {
	// WithoutCapacity counts the links that got the default.
	WithoutCapacity int
	// LeftOut names the nodes outside the largest part.
	LeftOut []string
}

// Load is Options.Load with the default options.
func Load(path string) (*Topology, error) {
	topology, _, err := Options{}.Load(path)
	return topology, err
}

// Load reads a topology file. Where no file has the name of a built-in topology, that name means it.
func (o Options) Load(path string) (*Topology, Report, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, Report{}, err
	}
	b := builder{file: path, options: o}
	topology, err := b.parse(data)
	return topology, b.report, err
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		if data, err := builtin.ReadFile("builtin/" + strings.ToLower(path) + ".yaml"); err == nil {
			return data, nil
		}
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, MaxFileBytes+1))
}

var (
	startsXML    = regexp.MustCompile(`^\s*<`)
	startsSNDlib = regexp.MustCompile(`(?i)^(\s|#.*\n)*(\?SNDlib|(META|NODES)\s*\()`)
	xmlEncoding  = regexp.MustCompile(`^\s*<\?xml[^>]*encoding\s*=\s*["']([\w-]+)`)
)

// Parse reads a topology, and tells its format from its content. Errors are NAME:LINE: cause.
func Parse(name string, data []byte) (*Topology, error) {
	return (&builder{file: name}).parse(data)
}

func (b *builder) parse(data []byte) (*Topology, error) {
	name := b.file
	if len(data) > MaxFileBytes {
		return nil, fmt.Errorf("%s: larger than the limit of %d bytes", name, MaxFileBytes)
	}
	text, err := textfile.Decode(name, fromDeclaredEncoding(data))
	if err != nil {
		return nil, err
	}
	switch {
	case strings.TrimSpace(text) == "":
		return nil, textfile.Line(1).Errorf(name, "the file is empty")
	case startsXML.MatchString(text):
		return parseXML(newForeignGraph(b), text)
	case startsSNDlib.MatchString(text):
		return parseSNDlib(newForeignGraph(b), text)
	case startsGML.MatchString(text):
		return parseGML(newForeignGraph(b), text)
	}
	return parseYAML(b, text)
}

// fromDeclaredEncoding converts XML that names its code page, as SNDlib's does. An editor that saves
// such a file as UTF-8 leaves the declaration as it was, so valid UTF-8 is taken as that.
func fromDeclaredEncoding(data []byte) []byte {
	if utf8.Valid(data) {
		return data
	}
	if startsGML.Match(data) && !holdsUTF8(data) { // GML's specification says ISO 8859-1.
		decoded, _ := charmap.ISO8859_1.NewDecoder().Bytes(data) // Every byte has a meaning.
		return decoded
	}
	declared := xmlEncoding.FindSubmatch(data)
	if declared == nil {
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

// holdsUTF8 reports whether some letter is in UTF-8, which makes any other byte a stray one and not a code page's.
func holdsUTF8(data []byte) bool {
	return bytes.ContainsFunc(data, func(r rune) bool { return r >= utf8.RuneSelf && r != utf8.RuneError })
}
