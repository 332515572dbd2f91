package topology

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"pepswitch/internal/testenv"
)

var fixtures = []string{"triangle.yaml", "triangle.txt", "triangle.xml", "triangle.graphml", "triangle.gml"}

var triangle = &Topology{
	Nodes: []Node{{Name: "Krakow"}, {Name: "Sao-Paulo"}, {Name: "Oslo"}},
	Links: []Link{{"Krakow", "Sao-Paulo", 40, 0}, {"Sao-Paulo", "Oslo", 2.5, 0}, {"Oslo", "Krakow", 100, 0}},
}

func fixture(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func expect(t *testing.T, what, text string, want *Topology) {
	t.Helper()
	got, err := Parse(what, []byte(text))
	if diff := cmp.Diff(want, got); err != nil || diff != "" {
		t.Errorf("%s: %v\n%s", what, err, diff)
	}
}

func TestEveryFormatHoweverItWasSaved(t *testing.T) {
	otherCase := strings.NewReplacer("NODES", "nodes", "links", "LINKS", "source", "Source", "mbps", "Mbps", "[Oslo", "[OSLO")
	for _, name := range fixtures {
		text := fixture(t, name)
		wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		for form, text := range map[string]string{
			"clean":       text,
			"BOM":         "\ufeff" + text,
			"UTF-16":      wide,
			"CRLF":        strings.ReplaceAll(text, "\n", "\r\n"),
			"blank lines": "\n" + strings.ReplaceAll(text, "\n", " \n\n"),
			"other case":  otherCase.Replace(text),
		} {
			expect(t, name+", "+form, text, triangle)
		}
	}
	latin, _ := charmap.ISO8859_1.NewEncoder().String(fixture(t, "triangle.xml"))
	expect(t, "declared code page", latin, triangle)
	latin, _ = charmap.ISO8859_1.NewEncoder().String(fixture(t, "triangle.gml"))
	expect(t, "GML's own code page", latin, triangle)
	expect(t, "comment in a code page", strings.Replace(fixture(t, "triangle.graphml"), "</graph>", "<!-- \n\xa3\xf3d\x9f --></graph>", 1), triangle)
}

func TestLabelsBecomeDistinctNames(t *testing.T) {
	expect(t, "labels", `<graphml><key id="k" attr.name="label"/><graph>
		<node id="0"><data key="k">../x; rm</data></node> <node id="1"><data key="k">X rm</data></node>
		<node id="2"><data key="k">東京</data></node>
		<edge source="0" target="1"/><edge source="1" target="2"/></graph></graphml>`,
		&Topology{[]Node{{Name: "x-rm"}, {Name: "X-rm-2"}, {Name: "2"}}, []Link{{"x-rm", "X-rm-2", 100, 0}, {"X-rm-2", "2", 100, 0}}})
}

func TestALinksDelayOverridesTheFiles(t *testing.T) {
	got, err := Parse("delays.yaml", []byte(`{version: 1, delay: 5 ms, nodes: [a, b, c],
  links: [{between: [a, b]}, {between: [b, c], delay: 0s}, {between: [c, a], delay: 1s}]}`))
	if err != nil || got.Links[0].Delay != 5*time.Millisecond || got.Links[1].Delay != 0 || got.Links[2].Delay != MaxDelay {
		t.Errorf("got %+v, error %v", got, err)
	}
}

func TestFaultsGiveLineAndCause(t *testing.T) {
	for _, c := range []struct{ file, old, new, want string }{
		{"triangle.yaml", "version: 1\n", "", `:1: a topology in YAML needs the line "version: 1"`},
		{"triangle.yaml", "version: 1", "version: 2", ":1: the file has version 2"},
		{"triangle.yaml", "mbps: 40", "speed: 40", `:4: unknown key "speed"`},
		{"triangle.yaml", "mbps: 40", "delay: 1001ms", ":4: a delay of 1.001s is not between 0 and 1s"},
		{"triangle.yaml", "mbps: 40", "delay: -1ms", ":4: a delay of -1ms"},
		{"triangle.yaml", "mbps: 40", "delay: 5", `:4: delay: "5" is not`},
		{"triangle.yaml", "mbps: 40", "mbps: 0", ":4: a capacity of 0 Mbit/s"},
		{"triangle.yaml", "[Oslo, Krakow]", "[Oslo, Rome]", `:6: there is no node "Rome"`},
		{"triangle.yaml", "[Oslo, Krakow]", "[Oslo, oslo]", ":6: a link cannot join Oslo to itself"},
		{"triangle.yaml", "[Oslo, Krakow]", "[Oslo, Sao-Paulo]", ":6: Oslo and Sao-Paulo are already linked"},
		{"triangle.yaml", "[Oslo, Krakow]", "[Oslo]", ":6: a link needs two nodes"},
		{"triangle.yaml", "Oslo]\n", "Oslo,\n  Rome]\n", ":3: no path joins Rome to Krakow"},
		{"triangle.yaml", "Oslo]\n", "Oslo, OSLO]\n", `:2: there is already a node "OSLO"`},
		{"triangle.yaml", "Oslo]\n", "Oslo, a/b]\n", `:2: the name "a/b" must`},
		{"triangle.yaml", "Oslo]\n", "{name: Oslo, hosts: -1}]\n", ":2: Oslo cannot have -1 hosts"},
		{"triangle.yaml", "Oslo]\n", "{name: Oslo, switch: vpp}]\n", `:2: switch: "vpp" is not`},
		{"triangle.txt", "( Oslo Kraków )", "( Oslo Rome )", `:19: there is no node "Rome"`},
		{"triangle.txt", "( Oslo Kraków )", "( Oslo )", ":19: expected a link"},
		{"triangle.txt", "1.50", "1,50", `:18: "1,50" is not a capacity`},
		{"triangle.txt", "  Oslo\n)", "  Oslo", ":13: expected a node"},
		{"triangle.txt", "LINKS", "LNKS", ":24: the file ends without a section LINKS"},
		{"triangle.xml", "<target>Oslo</target>\n", "", `:15: there is no node ""`},
		{"triangle.xml", "</nodes>", "", ":26: element <nodes> closed by </networkStructure>"},
		{"triangle.xml", "<network ", "<html ", ":2: expected SNDlib's <network> or <graphml>"},
		{"triangle.graphml", `id="2"`, `id="1"`, `:10: there is already a node "1"`},
		{"triangle.graphml", "2500000.0", "NaN", `:13: "NaN" is not a capacity`},
		{"triangle.graphml", "</graphml>\n", "", ":17: unexpected EOF"},
		{"triangle.graphml", "Oslo", "Osl\xf3", ":10: byte 0xf3 is not UTF-8"},
		{"triangle.graphml", "Oslo", "#1 Osl\xf3", ":10: this text is not UTF-8"},
		{"triangle.gml", "Oslo", "Osl\xf3", ":11: byte 0xf3 is not UTF-8"},
		{"triangle.gml", "target 0", "target 7", `:15: there is no node "7"`},
		{"triangle.gml", "id 2", "id 2 id 3", ":11: id is given twice"},
		{"triangle.gml", "1.5E6", "", ":13: linkspeedraw has no value"},
		{"triangle.gml", "1.5E6", "1 500 000", `:13: expected a key, not "500"`},
		{"triangle.gml", `"#1"`, `"#1`, ":15: the text of linklabel has no closing quote"},
		{"triangle.gml", "]\n]", "]", `:2: the file ends before the "]" of this graph`},
		{"triangle.gml", "]\n]", "]\n] graph [ ]", ":16: a second graph"},
	} {
		_, err := Parse(c.file, []byte(strings.Replace(fixture(t, c.file), c.old, c.new, 1)))
		if err == nil || !strings.HasPrefix(err.Error(), c.file+c.want) {
			t.Errorf("%q for %q: got %v, want %s", c.new, c.old, err, c.want)
		}
	}
}

// mesh returns a connected graph in our YAML.
func mesh(nodes, links int) string {
	var text strings.Builder
	text.WriteString("version: 1\nnodes:\n")
	for i := range nodes {
		fmt.Fprintf(&text, "- n%d\n", i)
	}
	text.WriteString("links:\n")
	for i := range links {
		fmt.Fprintf(&text, "- between: [n%d, n%d]\n", i%nodes, (i%nodes+1+i/nodes)%nodes)
	}
	return text.String()
}

func TestLimits(t *testing.T) {
	testenv.Capped(t, 400, 30*time.Second, func() {
		graphml := func(inside string) string { return `<graphml><graph><node id="a"/>` + inside + `</graph></graphml>` }
		for limit, file := range map[string]func(extra int) string{
			"250 nodes":  func(extra int) string { return mesh(MaxNodes+extra, MaxLinks) },
			"1000 links": func(extra int) string { return mesh(MaxNodes, MaxLinks+extra) },
			"250 hosts":  func(extra int) string { return fmt.Sprintf("version: 1\nnodes: {name: a, hosts: %d}", MaxHosts+extra) },
			"32 characters": func(extra int) string {
				return "version: 1\nnodes: " + strings.Repeat("a", MaxNameLength+extra)
			},
			"32": func(extra int) string {
				return graphml(strings.Repeat("<a>", MaxDepth-2+extra) + strings.Repeat("</a>", MaxDepth-2+extra))
			},
			"32 in GML": func(extra int) string {
				return "graph [ node [ id 1 ] " + strings.Repeat("a [ ", MaxDepth-1+extra) + strings.Repeat("]", MaxDepth+extra)
			},
			"1000 kinds of value": func(extra int) string {
				var keys strings.Builder
				for i := range maxXMLValues + extra {
					fmt.Fprintf(&keys, `<key id="k%d" for="edge" attr.name="n%[1]d"/>`, i)
				}
				return strings.Replace(graphml(""), "<graph>", keys.String()+"<graph>", 1)
			},
			"4000 links, parallel ones included": func(extra int) string {
				return graphml(`<node id="b"/>` + strings.Repeat(`<edge source="a" target="b"/>`, maxForeignLinks+extra))
			},
			"65536 bytes": func(extra int) string {
				return graphml("<a" + strings.Repeat(" ", maxXMLTagBytes-len("<a/>")+extra) + "/>")
			},
			"16777216 bytes": func(extra int) string {
				return graphml("") + strings.Repeat("\n", MaxFileBytes-len(graphml(""))+extra)
			},
		} {
			if _, err := Parse("file", []byte(file(0))); err != nil {
				t.Errorf("at the limit of %s: %v", limit, err)
			}
			if _, err := Parse("file", []byte(file(1))); err == nil || !strings.HasSuffix(err.Error(), "limit of "+strings.TrimSuffix(limit, " in GML")) {
				t.Errorf("past the limit of %s: %v", limit, err)
			}
		}
	})
}

func TestSamples(t *testing.T) {
	for name, want := range map[string][2]int{
		"abilene.txt": {12, 15}, "abilene.xml": {12, 15}, "polska.txt": {12, 18}, "polska.xml": {12, 18},
		"Abilene.graphml": {11, 14}, "AttMpls.graphml": {25, 56}, "janos-us-ca.txt": {39, 61}, "janos-us-ca.xml": {39, 61},
		"Abilene.gml": {11, 14}, "ta2.txt": {65, 108},
	} {
		got, err := Load(testenv.Shared(t, "data", "topologies", name))
		if err != nil {
			t.Fatal(err)
		}
		if size := [2]int{len(got.Nodes), len(got.Links)}; size != want {
			t.Errorf("%s has %v nodes and links, want %v", name, size, want)
		}
		if strings.HasPrefix(name, "janos") && !cmp.Equal(got, mustBuiltin("janos-us-ca")) {
			t.Errorf("%s is not the built-in backbone:\n%s", name, cmp.Diff(got, mustBuiltin("janos-us-ca")))
		}
	}
}

func TestWhereAFileFallsShort(t *testing.T) {
	path := filepath.Join(t.TempDir(), "parts.gml")
	const text = `graph [ node [id a] node [id b] node [id c] node [id d] node [id e] node [id f]
		edge [source a target b] edge [source c target d]
		edge [source d target e LinkSpeedRaw 2e12] edge [source e target f LinkSpeedRaw 9600] ]`
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Load(path)
	if parts, ok := errors.AsType[DisconnectedError](err); !ok || parts.Largest != 4 || parts.Nodes != 6 {
		t.Errorf("got %#v", err)
	}
	log := testenv.Log(t)
	got, report, err := Options{DefaultMbps: 7, LargestPart: true}.Load(path)
	if err != nil || len(got.Nodes) != 4 || !slices.Equal(got.Links, []Link{{"c", "d", 7, 0}, {"d", "e", MaxMbps, 0}, {"e", "f", MinMbps, 0}}) {
		t.Errorf("got %v, %v", got, err)
	}
	if !cmp.Equal(report, Report{1, []string{"a", "b"}}) || !strings.Contains(log.String(), "parts.gml:3: a capacity outside") {
		t.Errorf("got %+v and the log %q", report, log)
	}
}

func TestExamplesLoad(t *testing.T) {
	paths, _ := filepath.Glob(testenv.Root(t, "examples", "topologies", "*"))
	for _, path := range append(paths, "Diamond") {
		if got, err := Load(path); err != nil || len(got.PEs()) < 2 {
			t.Errorf("%s: %+v, %v", path, got, err)
		}
	}
}

func TestChosenPEsAreSpreadOut(t *testing.T) {
	choices := map[string]bool{}
	for seed := range uint64(20) {
		graph, again := mustBuiltin("janos-us-ca"), mustBuiltin("janos-us-ca")
		graph.ChoosePEs(seed)
		again.ChoosePEs(seed)
		pes := graph.PEs()
		if len(pes) != 10 || !slices.Equal(pes, again.PEs()) {
			t.Fatalf("seed %d chose %v, then %v", seed, pes, again.PEs())
		}
		for _, link := range graph.Links {
			if slices.Contains(pes, link.A) && slices.Contains(pes, link.B) {
				t.Errorf("seed %d chose the neighbours %s and %s", seed, link.A, link.B)
			}
		}
		choices[fmt.Sprint(pes)] = true
	}
	if len(choices) < 15 {
		t.Errorf("20 seeds gave %d choices", len(choices))
	}
}

func TestDrawnPEsFavourNoNode(t *testing.T) {
	const seeds = 390 // so each of the 39 nodes is drawn 100 times, give or take 9
	draws := map[string]int{}
	for seed := range uint64(seeds) {
		graph := mustBuiltin("janos-us-ca")
		graph.DrawPEs(seed)
		graph.DrawPEs(seed + 1) // it has PEs by now
		for _, pe := range graph.PEs() {
			draws[pe]++
		}
	}
	for _, node := range mustBuiltin("janos-us-ca").Nodes {
		if n := draws[node.Name]; n < 65 || n > 135 {
			t.Errorf("%s was drawn %d times", node.Name, n)
		}
	}
}

func TestNamedPEsHold(t *testing.T) {
	graph := Diamond()
	graph.ChoosePEs(1)
	if err := graph.SetPEs([]string{"north", "nowhere"}); err == nil || !slices.Equal(graph.PEs(), []string{"west", "east"}) {
		t.Errorf("got %v, %v", graph.PEs(), err)
	}
	if err := graph.SetPEs([]string{"NORTH", "east"}); err != nil || !slices.Equal(graph.PEs(), []string{"east", "north"}) {
		t.Errorf("got %v, %v", graph.PEs(), err)
	}
}

func FuzzParse(f *testing.F) {
	for _, name := range fixtures {
		f.Add([]byte(fixture(f, name)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		graph, err := Parse("file", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "file:") {
				t.Errorf("the error has no place: %v", err)
			}
			return
		}
		graph.ChoosePEs(1)
		if err := graph.Validate(); err != nil || len(graph.PEs()) == 0 {
			t.Errorf("accepted %+v: %v", graph, err)
		}
	})
}
