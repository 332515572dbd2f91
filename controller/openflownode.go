package controller

import (
	"time"

	"pepswitch/controller/internal/linkstate"
	"pepswitch/controller/internal/pnode"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// openFlowNode is the pnode.Node of a switch: a binding is a rule, and a barrier confirms it.
type openFlowNode struct {
	*session.Session
	node  *node
	found []pnode.Binding
}

func newOpenFlowNode(n *node, found []openflow.FlowStats) *openFlowNode {
	o := &openFlowNode{Session: n.Session, node: n}
	for _, rule := range found {
		if rules.KindOf(rule.Cookie) == rules.Label && rule.Table != openflow.TableDFT {
			fingerprint, label := rules.LabelOf(rule.Cookie)
			o.found = append(o.found, pnode.Binding{Label: label, Port: rules.OutputOf(rule), Fingerprint: fingerprint, Expiring: rule.IdleTimeout > 0})
		}
	}
	return o
}

func (o *openFlowNode) Bindings() []pnode.Binding { return o.found }

func (o *openFlowNode) Change(changes []pnode.Change, confirmed func()) {
	var mods []openflow.Message
	for _, change := range changes {
		switch hop := o.node.core.Hop(&o.node.Switch, change.Port); {
		case change.Remove:
			mods = append(mods, rules.Purge(change.Label))
		case change.Expiring:
			mods = append(mods, rules.Expiring(change.Fingerprint, change.Label, hop))
		default:
			mods = append(mods, rules.Permanent(change.Fingerprint, change.Label, hop))
		}
	}
	o.Update(mods, confirmed)
}

func (o *openFlowNode) ReadPorts(count func(openflow.PortStats, time.Time), done func()) {
	session.Poll(o.Session, &openflow.PortStatsRequest{Port: openflow.PortAny}, func(reply *openflow.PortStatsReply, last bool) {
		now := time.Now()
		for _, stats := range reply.Ports {
			count(stats, now)
		}
		if last {
			done()
		}
	})
}

func (o *openFlowNode) Probe(p *linkstate.Port) {
	o.Emit(p.Port, o.node.core.signer.Frame(p.Node, p.Port, p.MAC, time.Now()))
	o.node.probeRouter(p)
}
