package ofagent

import (
	"iter"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

func applyMeterMod(tx *dataplane.Txn, m *openflow.MeterMod) error {
	meter := flowtable.Meter{ID: m.Meter.ID, Flags: flowtable.MeterFlags(m.Meter.Flags)}
	for _, b := range m.Meter.Bands {
		meter.Bands = append(meter.Bands, flowtable.Band{Type: flowtable.BandType(b.Type), Rate: b.Rate, Burst: b.Burst, PrecLevel: b.PrecLevel})
	}
	switch m.Command {
	case openflow.CommandAdd:
		return tx.AddMeter(meter)
	case openflow.CommandModify:
		return tx.ModifyMeter(meter)
	case openflow.CommandDelete:
		return tx.DeleteMeter(meter.ID)
	}
	return openflow.ErrMeterCommand
}

func selectMeters(rules *flowtable.Snapshot, id uint32) iter.Seq[*flowtable.Meter] {
	return oneOrAll(id == openflow.MeterAll, rules.Meter(id), rules.Meters())
}

func (c *connection) meterConfig(frame openflow.Frame, m *openflow.MeterConfigRequest) error {
	records := mapped(selectMeters(c.agent.sw.Rules(), m.Meter), func(m *flowtable.Meter) openflow.Meter {
		meter := openflow.Meter{ID: m.ID, Flags: openflow.MeterFlags(m.Flags)}
		for _, b := range m.Bands {
			meter.Bands = append(meter.Bands, openflow.Band{Type: openflow.BandType(b.Type), Rate: b.Rate, Burst: b.Burst, PrecLevel: b.PrecLevel})
		}
		return meter
	})
	return replyInParts(c, frame, records, func(part openflow.Part, meters []openflow.Meter) openflow.Message {
		return &openflow.MeterConfigReply{Part: part, Meters: meters}
	})
}

func (c *connection) meterStats(frame openflow.Frame, m *openflow.MeterStatsRequest) error {
	rules := c.agent.sw.Rules()
	records := mapped(selectMeters(rules, m.Meter), func(m *flowtable.Meter) openflow.MeterStats {
		stats := m.Stats()
		record := openflow.MeterStats{
			Meter: m.ID, Flows: uint32(rules.MeterReferences(m.ID)),
			Packets: stats.Packets, Bytes: stats.Bytes, Duration: c.agent.age(stats),
		}
		for i := range m.Bands {
			record.Bands = append(record.Bands, counter(m.Bands[i].Stats()))
		}
		return record
	})
	return replyInParts(c, frame, records, func(part openflow.Part, meters []openflow.MeterStats) openflow.Message {
		return &openflow.MeterStatsReply{Part: part, Meters: meters}
	})
}

func meterFeatures() *openflow.MeterFeaturesReply {
	return &openflow.MeterFeaturesReply{
		MaxMeters: flowtable.MaxMeters, MaxBands: flowtable.MaxBands,
		BandTypes:    1<<openflow.BandDrop | 1<<openflow.BandRemark,
		Capabilities: uint32(openflow.MeterKbps | openflow.MeterPacketsPerSecond | openflow.MeterBurst | openflow.MeterCounts),
	}
}
