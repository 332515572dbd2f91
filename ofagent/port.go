package ofagent

import (
	"fmt"
	"math"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/openflow"
)

// portSettings pairs OpenFlow's bits with the members of config.
func portSettings(config *dataplane.PortConfig) map[openflow.PortConfig]*bool {
	return map[openflow.PortConfig]*bool{
		openflow.PortDown: &config.Down, openflow.PortNoReceive: &config.NoReceive, openflow.PortNoFlood: &config.NoFlood,
		openflow.PortNoForward: &config.NoForward, openflow.PortNoPacketIn: &config.NoPacketIn,
	}
}

// knownPortSettings are those that the connection's version defines. 1.0's two for spanning tree do nothing here.
func (c *connection) knownPortSettings() openflow.PortConfig {
	known := openflow.PortDown | openflow.PortNoReceive | openflow.PortNoForward | openflow.PortNoPacketIn
	if c.version == openflow.V10 {
		known |= openflow.PortNoFlood | openflow.PortNoSTP | openflow.PortNoReceiveSTP
	}
	return known
}

// speedFeatures holds the OFPPF bit of each full-duplex speed, by Mbit/s.
var speedFeatures = map[uint32]uint32{
	10: 1 << 1, 100: 1 << 3, 1000: 1 << 5, 10_000: 1 << 6, 40_000: 1 << 7, 100_000: 1 << 8, 1_000_000: 1 << 9,
}

const featureOtherSpeed = 1 << 10

func (c *connection) describePort(info dataplane.PortInfo) openflow.Port {
	kbps := uint32(min(1000*uint64(info.SpeedMbps), math.MaxUint32))
	port := openflow.Port{
		Number: info.Number, MAC: info.MAC, Name: info.Name,
		Current: speedFeatures[info.SpeedMbps], SpeedKbps: kbps, MaxSpeedKbps: kbps,
	}
	if port.Current == 0 && kbps != 0 {
		port.Current = featureOtherSpeed
	}
	for bit, on := range portSettings(&info.Config) {
		if *on {
			port.Config |= bit & c.knownPortSettings()
		}
	}
	if !info.LinkUp {
		port.State = openflow.PortLinkDown
	} else if !info.Config.Down && c.version != openflow.V10 {
		port.State = openflow.PortLive
	}
	return port
}

// selectPorts returns one port, or all for PortAny, and whether there is such a port.
func (a *Agent) selectPorts(number uint32) ([]dataplane.PortInfo, bool) {
	ports := slices.DeleteFunc(a.sw.Ports(), func(info dataplane.PortInfo) bool {
		return number != openflow.PortAny && info.Number != number
	})
	return ports, number == openflow.PortAny || len(ports) > 0
}

func (c *connection) portDesc(frame openflow.Frame) error {
	ports := mapped(slices.Values(c.agent.sw.Ports()), c.describePort)
	return replyInParts(c, frame, ports, func(part openflow.Part, ports []openflow.Port) openflow.Message {
		return &openflow.PortDescReply{Part: part, Ports: ports}
	})
}

func (c *connection) portStats(frame openflow.Frame, m *openflow.PortStatsRequest) error {
	ports, ok := c.agent.selectPorts(m.Port)
	if !ok && c.version != openflow.V10 { // 1.0 has no error for it
		return openflow.ErrBadPort
	}
	records := mapped(slices.Values(ports), func(info dataplane.PortInfo) openflow.PortStats {
		const notKept = math.MaxUint64
		n := info.Counters
		return openflow.PortStats{
			Port: info.Number, Duration: info.Age,
			RxPackets: n.RxPackets, TxPackets: n.TxPackets, RxBytes: n.RxBytes, TxBytes: n.TxBytes,
			RxDropped: n.RxDropped, TxDropped: n.TxDropped, RxErrors: notKept, TxErrors: notKept,
			RxFrameErrors: notKept, RxOverruns: notKept, RxCRCErrors: notKept, TxCollisions: notKept,
		}
	})
	return replyInParts(c, frame, records, func(part openflow.Part, ports []openflow.PortStats) openflow.Message {
		return &openflow.PortStatsReply{Part: part, Ports: ports}
	})
}

func (c *connection) portMod(m *openflow.PortMod) error {
	if err := c.mayWrite(); err != nil {
		return err
	}
	c.agent.configuring.Lock()
	defer c.agent.configuring.Unlock()
	config, err := c.readPortMod(m)
	if err != nil {
		return err
	}
	if err := c.agent.sw.ConfigurePort(m.Port, config); err != nil {
		return fmt.Errorf("%w: %w", openflow.ErrPortDenied, err)
	}
	return nil
}

// readPortMod returns the settings that m would leave its port with.
func (c *connection) readPortMod(m *openflow.PortMod) (config dataplane.PortConfig, err error) {
	switch ports, ok := c.agent.selectPorts(m.Port); {
	case !ok || m.Port == openflow.PortAny:
		return config, openflow.ErrPortNumber
	case ports[0].MAC != m.MAC:
		return config, openflow.ErrPortAddress
	case m.Config&m.Mask&^c.knownPortSettings() != 0:
		return config, openflow.ErrPortConfig
	case m.Advertise != 0:
		return config, openflow.ErrPortAdvertise
	default:
		config = ports[0].Config
	}
	for bit, on := range portSettings(&config) {
		if m.Mask&bit&c.knownPortSettings() != 0 {
			*on = m.Config&bit != 0
		}
	}
	return config, nil
}
