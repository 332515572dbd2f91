package routing

import (
	"pepswitch/controller/internal/rules"
	"pepswitch/controller/internal/session"
	"pepswitch/openflow"
)

// maxListedFlows is the largest DFT that is read whole, which takes one request. A larger one is counted label by label.
const maxListedFlows = 4096

// census is the count of one PE's pinned flows.
type census struct {
	// flows is by label, and nil until the first count.
	flows   map[uint32]int
	running bool
}

func (r *pinned) Poll(sw *Switch, begin func() func()) {
	if len(sw.Gateways) == 0 {
		return
	}
	if r.censuses[sw] == nil {
		r.censuses[sw] = &census{}
	}
	c := r.censuses[sw]
	if c.running {
		return
	}
	c.running = true
	count, flows, done := r.labels.BeginCensus(sw.DPID), map[uint32]int{}, begin()
	finish := func() {
		c.flows, c.running, sw.Flows = flows, false, 0
		for _, n := range flows {
			sw.Flows += n
		}
		count.Finish(flows)
		done()
	}

	switch waiting := len(count.Labels); {
	case !sw.Session.Pins || waiting == 0:
		finish()
	case c.flows != nil && sw.Flows <= maxListedFlows:
		session.Poll(sw.Session, rules.ReadPinned(), func(reply *openflow.FlowStatsReply, last bool) {
			for _, flow := range reply.Flows {
				_, label := rules.LabelOf(flow.Cookie)
				flows[label]++
			}
			if last {
				finish()
			}
		})
	default:
		for _, label := range count.Labels {
			session.Poll(sw.Session, rules.CountPinned(label), func(reply *openflow.AggregateStatsReply, _ bool) {
				flows[label] = int(reply.Flows)
				if waiting--; waiting == 0 {
					finish()
				}
			})
		}
	}
}
