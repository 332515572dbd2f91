package topology

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"pepswitch/internal/textfile"
)

// maxForeignLinks leaves room for files that list each direction, and parallel links, apart.
const maxForeignLinks = 4 * MaxLinks

// foreignGraph turns what other projects' files allow into a Topology: any text as a name, links from a
// node to itself, parallel links, and a link for each direction.
type foreignGraph struct {
	*builder
	names map[string]string // by the file's id, in lower case
	arcs  []arc
}

type arc struct {
	line     textfile.Line
	from, to string  // the file's ids
	mbps     float64 // 0 if the file gives none
}

func newForeignGraph(b *builder) *foreignGraph {
	return &foreignGraph{builder: b, names: map[string]string{}}
}

func (g *foreignGraph) node(line textfile.Line, id, label string) error {
	if id == "" {
		return g.errorf(line, "a node needs an id")
	}
	if err := textfile.CheckValue(id + label); err != nil {
		return g.errorf(line, "%v", err)
	}
	if _, taken := g.names[strings.ToLower(id)]; taken {
		return g.errorf(line, "there is already a node %.40q", id)
	}
	base := cmp.Or(plainName(label), plainName(id), "node")
	name := base
	for n := 2; g.topology.index(name) >= 0; n++ {
		name = fmt.Sprintf("%.*s-%d", MaxNameLength-len("-250"), base, n)
	}
	g.names[strings.ToLower(id)] = name
	return g.addNode(line, Node{Name: name})
}

// link takes the capacity as the file has it, which may be empty, in units of which perMbps make one Mbit/s.
func (g *foreignGraph) link(line textfile.Line, from, to, capacity string, perMbps float64) error {
	if len(g.arcs) == maxForeignLinks {
		return g.errorf(line, "more than the limit of %d links, parallel ones included", maxForeignLinks)
	}
	value, err := strconv.ParseFloat(cmp.Or(capacity, "0"), 64)
	if err != nil || value < 0 || math.IsNaN(value) {
		return g.errorf(line, "%.40q is not a capacity", capacity)
	}
	g.arcs = append(g.arcs, arc{line, from, to, value / perMbps})
	return nil
}

// merge makes one link of all between two nodes. Their capacities add up; where the file is directed,
// each direction adds up apart and the larger holds.
func (g *foreignGraph) merge(directed bool) (*Topology, error) {
	capacity := map[[2]string]float64{}
	var firsts []arc
	for _, a := range g.arcs {
		for _, id := range []*string{&a.from, &a.to} {
			name, known := g.names[strings.ToLower(*id)]
			if !known {
				return nil, g.errorf(a.line, "there is no node %.40q", *id)
			}
			*id = name
		}
		forth, back := [2]string{a.from, a.to}, [2]string{a.to, a.from}
		if _, seen := capacity[forth]; !seen && a.from != a.to {
			firsts = append(firsts, a)
			capacity[back] = 0
		}
		capacity[forth] += a.mbps
	}
	for _, a := range firsts {
		forth, back := capacity[[2]string{a.from, a.to}], capacity[[2]string{a.to, a.from}]
		mbps := forth + back
		if directed {
			mbps = max(forth, back)
		}
		var given *float64
		if mbps != 0 {
			given = &mbps
		}
		if err := g.addFileLink(a.line, Link{A: a.from, B: a.to}, given); err != nil {
			return nil, err
		}
	}
	return g.finish()
}

var notInNames = regexp.MustCompile(`[^A-Za-z0-9_.]+`)

// plainName turns "São Paulo" into "Sao-Paulo".
func plainName(label string) string {
	unaccented := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) {
			return -1
		}
		return r
	}, norm.NFD.String(fmt.Sprintf("%.*s", 4*MaxNameLength, label)))
	name := strings.TrimLeft(notInNames.ReplaceAllString(unaccented, "-"), "-_.")
	return strings.TrimRight(name[:min(len(name), MaxNameLength)], "-")
}
