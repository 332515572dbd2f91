// Package pnode is what trees, labels and failure handling ask of a node that passes labels on.
package pnode

import (
	"time"

	"pepswitch/controller/internal/linkstate"
	"pepswitch/openflow"
)

// Binding sends a label out of a port, unchanged. Port 0 ends it, which only a PE is asked to do.
type Binding struct {
	Label, Port uint32
	// Fingerprint stands for the label's destination. A node that cannot store it lists 0.
	Fingerprint uint32
	// Expiring says that no pinned flow can reach the binding. The node keeps it for the packets that are on their
	// way, then removes it and reports that.
	Expiring bool
}

// Change puts a binding in the place of its label's present one, or removes that at once.
type Change struct {
	Binding
	Remove bool
}

// Node is one connection to a node. No method waits. The controller's lock is held for each call and each callback,
// and no callback runs once the connection has ended. A node that fails to do as it is told ends its connection.
type Node interface {
	// Bindings lists what the node holds. It is called only when the node is taken over.
	Bindings() []Binding
	// Change applies changes in order, and calls confirmed when the node forwards by them.
	Change(changes []Change, confirmed func())
	// Settled says that every change has been confirmed.
	Settled() bool
	// ReadPorts passes each port's counters to count, with the time of the reading, and then calls done.
	ReadPorts(count func(openflow.PortStats, time.Time), done func())
	// Probe looks for the link at a port. What it finds goes to the link database.
	Probe(*linkstate.Port)
}
