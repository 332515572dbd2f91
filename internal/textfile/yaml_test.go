package textfile

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"pepswitch/internal/testenv"
)

type sampleLink struct {
	Line Line
	Name string
	MTU  uint16
}

type sample struct {
	Name     string
	MaxFlows int `yaml:"max-flows"`
	Busy     *bool
	Share    float64
	Period   time.Duration
	Address  netip.Addr
	Tags     []string
	Links    []sampleLink
	Hosts    map[string]int
}

func TestDecodeYAML(t *testing.T) {
	const text = `---
# A comment
NAME: 010
Max_Flows: 0100
busy: Yes
share:
period: 5 s
address: 198.18.0.1
tags: only

links:
  - {name: a, mtu: 0x600}
  - Name: "b"
hosts: {H1: 1, h1: 2}
`
	got, log := sample{Share: 0.5}, testenv.Log(t)
	if err := DecodeYAML("f", text, &got); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(log.String(), "f:6: share has no value") || strings.Count(log.String(), "\n") != 1 {
		t.Errorf("the warnings are %q", log)
	}
	want := sample{
		"010", 100, new(true), 0.5, 5 * time.Second, netip.MustParseAddr("198.18.0.1"), []string{"only"},
		[]sampleLink{{12, "a", 1536}, {13, "b", 0}}, map[string]int{"H1": 1, "h1": 2},
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{})); diff != "" {
		t.Error(diff)
	}
}

var badYAML = map[string]string{
	"name: a\ntitle: b":         `f:2: unknown key "title"; the keys here are name, max-flows,`,
	"name: a\nName: b":          `f:2: key "Name" was already given on line 1`,
	"name: a\nname: b":          `f:2: `,
	"links:\n- mtu: 65536":      `f:2: mtu: "65536" is not a whole number from 0 to 65535`,
	"max-flows: 1,000":          `f:1: max-flows: "1,000" is not a whole number`,
	"share: .nan":               `f:1: share: ".nan" is not a number`,
	"period: 5":                 `f:1: period: "5" is not a time with a unit`,
	"busy: perhaps":             `f:1: busy: "perhaps" is neither true nor false`,
	"address: 1.2.3":            `f:1: address: `,
	"name: [a, b]":              `f:1: name: expected a single value`,
	"just words":                `f:1: the file: expected lines of the form`,
	"tags: &a [x]\nname: *a":    `f:1: tags: YAML anchors`,
	"name: a\n---\nname: b":     `f:3: a second YAML document`,
	"name: a\nlinks:\n\t- a: b": `f:3: `,
	"name: a\ntags: [a, b":      `f:2: `,
}

func TestYAMLErrorsGiveLineAndCause(t *testing.T) {
	for text, want := range badYAML {
		if err := DecodeYAML("f", text, new(sample)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestOnlyCommentsMayBeInALegacyCodePage(t *testing.T) {
	for data, want := range map[string]string{
		"# Krak\xf3w \xc2\x85\nname: it's # \xa3\xf3d\x9f\n": "<nil>",
		"\nname: 'it # \xa3\xf3d\x9f'\n":                     "f:2: name: this text is not UTF-8: save the file as UTF-8",
	} {
		var got sample
		text, err := Decode("", []byte(data))
		if err == nil {
			err = DecodeYAML("f", text, &got)
		}
		if fmt.Sprint(err) != want || err == nil && got.Name != "it's" {
			t.Errorf("%q: got %q, %v, want %s", data, got.Name, err, want)
		}
	}
}

func TestYAMLLimits(t *testing.T) {
	repeat := func(count int, line func(i int) string) string {
		var text strings.Builder
		for i := range count {
			text.WriteString(line(i))
		}
		return text.String()
	}
	indented := func(i int) string { return strings.Repeat(" ", i) + "a:\n" }
	const tooDeep = "deeper than the limit"
	for name, test := range map[string]struct{ text, want string }{
		"at the depth":     {repeat(MaxYAMLDepth, indented), "unknown key"},
		"past the depth":   {repeat(MaxYAMLDepth+1, indented), tooDeep},
		"all brackets":     {strings.Repeat("[", MaxYAMLBytes), tooDeep},
		"all dashes":       {strings.Repeat("- ", MaxYAMLBytes/2), tooDeep},
		"past the size":    {strings.Repeat("\n", MaxYAMLBytes+1), "larger than the limit"},
		"many keys":        {repeat(MaxYAMLBytes/12, func(i int) string { return fmt.Sprintf("k%d: 1\n", i) }), "unknown key"},
		"many empty items": {"tags:\n" + strings.Repeat("-\n", MaxYAMLBytes/2-9), "empty"},
		"many documents":   {strings.Repeat("---\na: 1\n", MaxYAMLBytes/9), "second"},
		"long key":         {strings.Repeat("k", MaxYAMLBytes/2) + ": [" + strings.Repeat("a,", MaxYAMLBytes/5) + "]", "not valid YAML"},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.Capped(t, 250, 10*time.Second, func() {
				if err := DecodeYAML("f", test.text, new(sample)); err == nil || !strings.Contains(err.Error(), test.want) {
					t.Errorf("got %.200v, want %s", err, test.want)
				}
			})
		})
	}
}

func FuzzDecodeYAML(f *testing.F) {
	for text := range badYAML {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := Decode("", data)
		if err == nil {
			err = DecodeYAML("f", text, new(sample))
		}
		if _, located := errors.AsType[*Error](err); err != nil && !located && len(text) <= MaxYAMLBytes {
			t.Errorf("an error without a line: %v", err)
		}
	})
}
