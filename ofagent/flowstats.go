package ofagent

import (
	"iter"
	"time"

	"pepswitch/flowtable"
	"pepswitch/openflow"
)

func isTable(table uint8) bool { return table < flowtable.NumTables || table == flowtable.DFTTable }

func readStatsFilter(m *openflow.FlowStatsRequest) (flowtable.Filter, error) {
	if !isTable(m.Table) && m.Table != openflow.TableAll {
		return flowtable.Filter{}, openflow.ErrBadTable
	}
	return readFilter(m)
}

// selectRules yields rules with their counters. A request for all tables leaves out
// the DFT, because controllers poll that way and delete what they did not install.
func (a *Agent) selectRules(filter flowtable.Filter) iter.Seq2[*flowtable.Rule, flowtable.Stats] {
	return func(yield func(*flowtable.Rule, flowtable.Stats) bool) {
		if filter.Table == flowtable.DFTTable {
			for flow := range a.sw.Flows(filter) {
				if !yield(&flow.Rule, flow.Stats) {
					return
				}
			}
			return
		}
		for rule := range a.sw.Rules().Rules(filter) {
			if !yield(rule, rule.Stats()) {
				return
			}
		}
	}
}

func (c *connection) flowStats(frame openflow.Frame, m *openflow.FlowStatsRequest) error {
	filter, err := readStatsFilter(m)
	if err != nil {
		return err
	}
	records := func(yield func(openflow.FlowStats) bool) {
		d := ruleDescriber{version: c.version}
		for rule, stats := range c.agent.selectRules(filter) {
			if !yield(openflow.FlowStats{
				Table: rule.Table, Priority: rule.Priority, IdleTimeout: rule.IdleTimeout, HardTimeout: rule.HardTimeout,
				Flags: openflow.FlowFlags(rule.Flags), Cookie: rule.Cookie,
				Duration: c.agent.age(stats), Packets: stats.Packets, Bytes: stats.Bytes,
				Match: d.describeMatch(&rule.Match), Instructions: d.describeInstructions(&rule.Instructions), Match10: rule.AsSent,
			}) {
				return
			}
		}
	}
	return replyInParts(c, frame, records, func(part openflow.Part, flows []openflow.FlowStats) openflow.Message {
		return &openflow.FlowStatsReply{Part: part, Flows: flows}
	})
}

func (c *connection) aggregateStats(frame openflow.Frame, m *openflow.AggregateStatsRequest) error {
	filter, err := readStatsFilter((*openflow.FlowStatsRequest)(m))
	if err != nil {
		return err
	}
	if filter.Table == flowtable.DFTTable {
		flows, sum := c.agent.sw.SumFlows(filter)
		return c.reply(frame, &openflow.AggregateStatsReply{Flows: uint32(flows), Packets: sum.Packets, Bytes: sum.Bytes})
	}
	var sum openflow.AggregateStatsReply
	for _, stats := range c.agent.selectRules(filter) {
		sum.Flows++
		sum.Packets += stats.Packets
		sum.Bytes += stats.Bytes
	}
	return c.reply(frame, &sum)
}

func (a *Agent) age(stats flowtable.Stats) time.Duration { return max(a.sw.Now()-stats.Created, 0) }
