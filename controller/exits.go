package controller

import (
	"pepswitch/controller/internal/fib"
	"pepswitch/controller/internal/routing"
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// prefixesPerUpdate keeps each bundle short, so that a failure's changes never wait for a whole table.
const prefixesPerUpdate = 4096

// routesSent is what a switch has been told of the routes, on its present connection.
type routesSent struct {
	// table is what it will hold once pending has been sent, and prefixes is that table's or what was found there.
	table    *fib.Table
	prefixes []fib.Entry
	pending  []fib.Change
	feeding  bool
	// exits has the choice that each exit's rule stands for, or nil for a rule that was found there.
	exits map[uint64]*routing.Choice
}

var noRoutes = new(fib.Table)

func (n *node) adoptRoutes(found session.Inventory) {
	fib.Sort(found.Prefixes)
	n.routes = routesSent{prefixes: found.Prefixes, exits: map[uint64]*routing.Choice{}}
	for cookie := range rules.SetOf(found.Rules, rules.Exit) {
		n.routes.exits[rules.ExitOf(cookie)] = nil
	}
}

func (n *node) wantedRoutes() *fib.Table {
	if len(n.Gateways) == 0 || n.core.config.Mode == Reactive {
		return noRoutes
	}
	return n.core.Routes
}

func (n *node) lacksRoutes() bool {
	table := n.wantedRoutes()
	return n.routes.feeding || len(table.Exits) > 0 && (n.core.exitsStale || n.routes.table != table || len(n.routes.exits) < len(table.Exits))
}

// chooseExits points each PE's exits at routers that answer, and then sends it the prefixes that it lacks.
func (c *core) chooseExits() {
	c.exitsStale = false
	for _, n := range c.nodes {
		if n.Session == nil {
			continue
		}
		table, sent := n.wantedRoutes(), &n.routes
		n.Session.Update(n.exitChanges(table), nil)
		if sent.table != table {
			sent.pending = append(sent.pending, fib.Diff(sent.prefixes, table.Entries)...)
			sent.table, sent.prefixes = table, table.Entries
			if !sent.feeding {
				n.feedPrefixes()
			}
		}
	}
	c.strategy.ExitsChanged()
}

func (n *node) exitChanges(table *fib.Table) (changes []openflow.Message) {
	for id, exit := range table.Exits {
		choice, settled := n.core.Choose(&n.Switch, exit)
		old, exists := n.routes.exits[id]
		switch {
		case old != nil && *old == choice:
			continue
		case old == nil && !settled && (exists || choice == routing.Choice{}):
			continue // what it has, or the silence of no rule, will do until the routers have had their time
		case exists:
			changes = append(changes, rules.DeleteExit(id))
		}
		switch n.routes.exits[id] = &choice; choice.Egress {
		case 0:
			changes = append(changes, rules.NoExit(exit, n.Session.Answers))
		case n.DPID:
			changes = append(changes, n.Gateway(choice.Port).ExitHere(exit, choice.MAC)...)
		default:
			changes = append(changes, rules.ExitAt(exit, choice.Egress))
		}
	}
	return changes
}

// feedPrefixes sends the pending changes, an update at a time, and then deletes the exits that no prefix names.
func (n *node) feedPrefixes() {
	sent := &n.routes
	var changes []openflow.Message
	if sent.feeding = len(sent.pending) > 0; sent.feeding {
		batch := sent.pending[:min(len(sent.pending), prefixesPerUpdate)]
		for _, change := range batch {
			changes = append(changes, rules.ChangePrefix(change))
		}
		sent.pending = sent.pending[len(batch):]
		n.Session.Update(changes, n.feedPrefixes)
		return
	}
	sent.pending = nil
	for id := range sent.exits {
		if sent.table.Exits[id] == nil {
			delete(sent.exits, id)
			changes = append(changes, rules.DeleteExit(id))
		}
	}
	n.Session.Update(changes, nil)
}
