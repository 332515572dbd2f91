package lab

import (
	"strings"
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/topology"
)

func TestRoutersAreRefusedBeforeAnythingIsBuilt(t *testing.T) {
	graph, err := topology.Parse("t.yaml", []byte("version: 1\nnodes: [a, {name: r, switch: FRR}, b]\nlinks: [{between: [a, r]}, {between: [r, b]}]"))
	if err != nil {
		t.Fatal(err)
	}
	for seed := range uint64(10) {
		chosen := graph.Clone()
		if chosen.ChoosePEs(seed); strings.Join(chosen.PEs(), "") != "ab" {
			t.Errorf("seed %d makes PEs of %v", seed, chosen.PEs())
		}
	}
	graph.ChoosePEs(1)
	if netlab.HaveMPLS() != nil {
		if _, err := newLab(Config{Topology: graph}); err == nil || !strings.Contains(err.Error(), "node r: this kernel has no MPLS routing") {
			t.Error(err)
		}
	}
	graph.Nodes[1].Hosts = 1
	if _, err := newLab(Config{Topology: graph}); err == nil || !strings.Contains(err.Error(), "r runs FRR, so it cannot be a PE") {
		t.Error(err)
	}
}
