package ofagent

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/openflow"
)

const (
	propertyMinRate = 1
	propertyMaxRate = 2
	// maxListedQueues fit one QUEUE_GET_CONFIG_REPLY, which cannot come in parts.
	maxListedQueues = 1300
)

// eachQueue visits the queues of one port, or of all for PortAny.
func (a *Agent) eachQueue(number uint32, visit func(dataplane.PortInfo, dataplane.Queue)) error {
	ports, ok := a.selectPorts(number)
	if !ok {
		return openflow.ErrQueuePort
	}
	for _, port := range ports {
		queues, err := a.sw.Queues(port.Number)
		if err != nil {
			return fmt.Errorf("%w: %w", openflow.ErrQueueDenied, err)
		}
		for _, queue := range queues {
			visit(port, queue)
		}
	}
	return nil
}

func (c *connection) queueConfig(frame openflow.Frame, m *openflow.QueueConfigRequest) error {
	reply := &openflow.QueueConfigReply{Port: m.Port}
	err := c.agent.eachQueue(m.Port, func(port dataplane.PortInfo, queue dataplane.Queue) {
		properties := rateProperty(propertyMinRate, queue.MinRate, port)
		if c.version != openflow.V10 {
			properties = append(properties, rateProperty(propertyMaxRate, queue.MaxRate, port)...)
		}
		reply.Queues = append(reply.Queues, openflow.Queue{ID: queue.ID, Port: port.Number, Properties: properties})
	})
	if err != nil {
		return err
	}
	if len(reply.Queues) > maxListedQueues {
		return fmt.Errorf("%w: %d queues are more than the %d that one reply holds", openflow.ErrQueueDenied, len(reply.Queues), maxListedQueues)
	}
	return c.reply(frame, reply)
}

// rateProperty gives a rate in thousandths of the port's speed, rounded up, if both are known.
func rateProperty(kind uint16, rate uint64, port dataplane.PortInfo) []openflow.QueueProperty {
	if rate == 0 || port.SpeedMbps == 0 {
		return nil
	}
	share := min(math.Ceil(float64(rate)/1000/float64(port.SpeedMbps)), 1000)
	const padding = 6
	return []openflow.QueueProperty{{Type: kind, Data: append(binary.BigEndian.AppendUint16(nil, uint16(share)), make([]byte, padding)...)}}
}

func (c *connection) queueStats(frame openflow.Frame, m *openflow.QueueStatsRequest) error {
	number := m.Port
	if c.version == openflow.V10 && number == openflow.PortAll {
		number = openflow.PortAny
	}
	var records []openflow.QueueStats
	err := c.agent.eachQueue(number, func(port dataplane.PortInfo, queue dataplane.Queue) {
		if m.Queue == openflow.QueueAll || m.Queue == queue.ID {
			// The kernel does not say how old a class is.
			records = append(records, openflow.QueueStats{
				Port: port.Number, Queue: queue.ID, TxBytes: queue.Bytes, TxPackets: queue.Packets, TxErrors: queue.Drops, Duration: port.Age,
			})
		}
	})
	if err != nil {
		return err
	}
	if len(records) == 0 && m.Queue != openflow.QueueAll {
		return openflow.ErrQueueUnknown
	}
	return replyInParts(c, frame, slices.Values(records), func(part openflow.Part, queues []openflow.QueueStats) openflow.Message {
		return &openflow.QueueStatsReply{Part: part, Queues: queues}
	})
}
