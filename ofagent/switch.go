package ofagent

import (
	"cmp"
	"fmt"

	"pepswitch/flowtable"
	"pepswitch/openflow"
)

// capabilities13 are flow, table, port, group and queue statistics.
const capabilities13 = 1<<0 | 1<<1 | 1<<2 | 1<<3 | 1<<6

func (c *connection) features() *openflow.FeaturesReply {
	// Controllers take the tables to be numbered from 0 without a gap, so the DFT is not counted.
	reply := &openflow.FeaturesReply{DatapathID: c.agent.config.DatapathID, Tables: flowtable.NumTables, Capabilities: capabilities13}
	if c.version == openflow.V10 {
		reply.Capabilities, reply.Actions = capabilities10, allActions10
		for _, info := range c.agent.sw.Ports() {
			reply.Ports = append(reply.Ports, c.describePort(info))
		}
	}
	return reply
}

func (a *Agent) description() *openflow.DescReply {
	return &openflow.DescReply{
		Manufacturer: "pepswitch", Hardware: "pepswitch", Software: a.config.Version + " " + openflow.AnswerFeature,
		Serial: fmt.Sprintf("%016x", a.config.DatapathID), Datapath: a.config.Name,
	}
}

func (c *connection) switchConfig() *openflow.GetConfigReply {
	reply := &openflow.GetConfigReply{MissSendLen: c.missSendLen}
	if c.agent.sw.DropsFragments() {
		reply.Flags = openflow.FragmentsDrop
	}
	return reply
}

// setConfig only remembers the length: with no buffers, a PACKET_IN always has the whole frame.
func (c *connection) setConfig(m *openflow.SetConfig) error {
	const maxMissSendLen = 0xffe5
	if m.Flags&^openflow.FragmentsDrop != 0 {
		return openflow.ErrConfigFlags
	}
	if c.version != openflow.V10 && m.MissSendLen > maxMissSendLen && m.MissSendLen != openflow.WholePacket {
		return openflow.ErrConfigLength
	}
	if m.Flags != c.switchConfig().Flags {
		if err := c.mayWrite(); err != nil {
			return err
		}
		c.agent.sw.SetDropFragments(m.Flags == openflow.FragmentsDrop)
	}
	c.missSendLen = m.MissSendLen
	return nil
}

func (c *connection) packetOut(m *openflow.PacketOut) error {
	if err := c.mayWrite(); err != nil {
		return err
	}
	actions, err := c.readPacketOut(m)
	if err != nil || isEmptyPacketOut(m) {
		return err
	}
	return c.agent.sw.PacketOut(inPortOf(m), actions, m.Data)
}

// isEmptyPacketOut reports whether there is nothing to send. POX says so to drop a packet that it takes for buffered.
func isEmptyPacketOut(m *openflow.PacketOut) bool { return len(m.Data) == 0 }

// inPortOf takes 0, which a controller leaves when it sets no port, for none.
func inPortOf(m *openflow.PacketOut) uint32 { return cmp.Or(m.InPort, flowtable.PortAny) }

func (c *connection) readPacketOut(m *openflow.PacketOut) ([]flowtable.Action, error) {
	if m.BufferID != openflow.NoBuffer {
		return nil, errNoBuffers
	}
	actions, err := readActions(m.Actions)
	if c.version == openflow.V10 {
		actions = widenActions10(actions, &flowtable.Match{})
	}
	return actions, err
}
