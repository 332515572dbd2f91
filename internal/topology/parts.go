package topology

import "slices"

// DisconnectedError is the error for a graph that has more than one part.
type DisconnectedError struct {
	error
	// Largest is the number of nodes in its largest part, and Nodes that in all.
	Largest, Nodes int
}

// largestPart returns the nodes of the part that has the most, or of the first such part.
func (t *Topology) largestPart() []int {
	neighbours := t.neighbours()
	var largest []int
	for start := range t.Nodes {
		var part []int
		for i, hops := range hopsFrom(neighbours, start) {
			if hops != unreachable {
				part = append(part, i)
			}
		}
		if len(part) > len(largest) {
			largest = part
		}
	}
	return largest
}

// keep removes every node but those of one part, and returns the names of those removed.
func (t *Topology) keep(part []int) (removed []string) {
	var kept []Node
	for i, node := range t.Nodes {
		if slices.Contains(part, i) {
			kept = append(kept, node)
		} else {
			removed = append(removed, node.Name)
		}
	}
	t.Nodes = kept
	t.Links = slices.DeleteFunc(t.Links, func(link Link) bool { return t.index(link.A) < 0 })
	return removed
}
