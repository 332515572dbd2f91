package ofagent

import (
	"errors"
	"log/slog"

	"pepswitch/openflow"
)

// handle deals with one message. Changes to the tables wait in c.pending, so that
// those which arrived together share one update; anything else comes after them.
func (c *connection) handle(frame openflow.Frame) {
	m, err := c.decode(frame)
	if err == nil && c.queueChange(frame, m) {
		return
	}
	c.applyPending()
	if err == nil {
		err = c.answer(frame, m)
	}
	if err != nil && !frame.IsError() {
		c.refuse(frame, err)
	}
}

func (c *connection) decode(frame openflow.Frame) (openflow.Message, error) {
	if frame.Version() != c.version {
		return nil, openflow.ErrBadVersion
	}
	return frame.Decode()
}

func (c *connection) answer(frame openflow.Frame, m openflow.Message) error {
	switch m := m.(type) {
	case *openflow.Hello, *openflow.EchoReply:
		return nil
	case *openflow.Error:
		c.log.Log(c.agent.ctx, c.agent.warningLevel(), "the controller reports an error", "error", m)
		return nil
	case *openflow.EchoRequest:
		return c.reply(frame, (*openflow.EchoReply)(m))
	case *openflow.BarrierRequest:
		c.agent.sw.Barrier()
		return c.reply(frame, &openflow.BarrierReply{})
	case *openflow.FeaturesRequest:
		return c.reply(frame, c.features())
	case *openflow.GetConfigRequest:
		return c.reply(frame, c.switchConfig())
	case *openflow.SetConfig:
		return c.setConfig(m)
	case *openflow.RoleRequest:
		return c.setRole(frame, m)
	case *openflow.GetAsyncRequest:
		return c.reply(frame, (*openflow.GetAsyncReply)(c.async.Load()))
	case *openflow.SetAsync:
		c.async.Store(m)
		return nil
	case *openflow.PacketOut:
		return c.packetOut(m)
	case *openflow.PortMod:
		return c.portMod(m)
	case *openflow.TableMod:
		return c.tableMod(m)
	case *openflow.QueueConfigRequest:
		return c.queueConfig(frame, m)
	case *openflow.BundleControl:
		return c.bundleControl(frame, m)
	case *openflow.BundleAdd:
		return c.bundleAdd(frame, m)
	case *openflow.Experimenter:
		return unknownExtension(m)
	}
	return c.answerMultipart(frame, m)
}

func (c *connection) answerMultipart(frame openflow.Frame, m openflow.Message) error {
	switch m := m.(type) {
	case *openflow.DescRequest:
		return c.reply(frame, c.agent.description())
	case *openflow.FlowStatsRequest:
		return c.flowStats(frame, m)
	case *openflow.AggregateStatsRequest:
		return c.aggregateStats(frame, m)
	case *openflow.TableStatsRequest:
		return c.reply(frame, c.agent.tableStats())
	case *openflow.TableFeaturesRequest:
		return c.tableFeatures(frame, m)
	case *openflow.PortDescRequest:
		return c.portDesc(frame)
	case *openflow.PortStatsRequest:
		return c.portStats(frame, m)
	case *openflow.QueueStatsRequest:
		return c.queueStats(frame, m)
	case *openflow.GroupDescRequest:
		return c.groupDesc(frame)
	case *openflow.GroupStatsRequest:
		return c.groupStats(frame, m)
	case *openflow.GroupFeaturesRequest:
		return c.reply(frame, groupFeatures())
	case *openflow.MeterConfigRequest:
		return c.meterConfig(frame, m)
	case *openflow.MeterStatsRequest:
		return c.meterStats(frame, m)
	case *openflow.MeterFeaturesRequest:
		return c.reply(frame, meterFeatures())
	case *openflow.ExperimenterRequest:
		return unknownExtension(&m.Body)
	}
	return openflow.ErrBadType // one that only a switch sends
}

// unknownExtension tells a vendor that is not known from a message that is not.
func unknownExtension(m *openflow.Experimenter) error {
	if m.Experimenter == openflow.ExperimenterONF {
		return openflow.ErrBadExperimenterType
	}
	return openflow.ErrBadExperimenter
}

// refuse sends the error for a request, and logs its cause, which OpenFlow has no place for.
func (c *connection) refuse(request openflow.Frame, cause error) {
	if errors.Is(cause, errOutboxClosed) {
		return
	}
	c.refused.Add(1)
	code, level := errorCode(cause), slog.LevelDebug
	if code != openflow.ErrBadExperimenter { // that is how a peer finds out which extensions there are
		level = c.agent.warningLevel()
	}
	c.log.Log(c.agent.ctx, level, "refused an OpenFlow message", "type", request[1], "xid", request.XID(), "error", cause)
	_ = c.reply(request, openflow.NewError(code, request)) // fails only when the peer has gone
}
