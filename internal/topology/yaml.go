package topology

import (
	"cmp"
	"strings"
	"time"

	"pepswitch/internal/textfile"
)

const formatVersion = 1

type yamlFile struct {
	Line    textfile.Line
	Version *int
	Mbps    *float64
	Delay   time.Duration
	Nodes   []yamlNode
	Links   []yamlLink
}

type yamlNode struct {
	Line   textfile.Line
	Name   string
	Hosts  int
	Switch string
}

// UnmarshalText lets a bare name stand for a core node.
func (n *yamlNode) UnmarshalText(name []byte) error {
	n.Name = string(name)
	return nil
}

type yamlLink struct {
	Line    textfile.Line
	Between []string
	Mbps    *float64
	Delay   *time.Duration
}

func parseYAML(b *builder, text string) (*Topology, error) {
	var file yamlFile
	if err := textfile.DecodeYAML(b.file, text, &file); err != nil {
		return nil, err
	}
	top := max(file.Line, 1)
	if file.Version == nil {
		return nil, b.errorf(top, `a topology in YAML needs the line "version: %d"`, formatVersion)
	}
	if *file.Version != formatVersion {
		return nil, b.errorf(top, "the file has version %d, and this program reads version %d", *file.Version, formatVersion)
	}
	if file.Mbps != nil && *file.Mbps <= 0 {
		return nil, b.checkMbps(top, *file.Mbps)
	}
	for _, node := range file.Nodes {
		program := strings.ToLower(cmp.Or(node.Switch, "pepswitch"))
		if program != "pepswitch" && program != "ovs" && program != "frr" {
			return nil, b.errorf(node.Line, "switch: %.40q is not pepswitch, ovs or frr", node.Switch)
		}
		if err := b.addNode(max(node.Line, top), Node{node.Name, node.Hosts, program == "ovs", program == "frr"}); err != nil {
			return nil, err
		}
	}
	for _, link := range file.Links {
		line := max(link.Line, top)
		if len(link.Between) != 2 {
			return nil, b.errorf(line, "a link needs two nodes, as in \"between: [west, east]\"")
		}
		ends := Link{A: link.Between[0], B: link.Between[1], Delay: *cmp.Or(link.Delay, &file.Delay)}
		if err := b.addFileLink(line, ends, cmp.Or(link.Mbps, file.Mbps)); err != nil {
			return nil, err
		}
	}
	return b.finish()
}
