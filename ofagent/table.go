package ofagent

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/openflow"
)

var allActions = []openflow.ActionType{
	openflow.ActionOutput, openflow.ActionCopyTTLOut, openflow.ActionCopyTTLIn, openflow.ActionSetMPLSTTL,
	openflow.ActionDecMPLSTTL, openflow.ActionPushVLAN, openflow.ActionPopVLAN, openflow.ActionPushMPLS,
	openflow.ActionPopMPLS, openflow.ActionSetQueue, openflow.ActionGroup, openflow.ActionSetIPTTL,
	openflow.ActionDecIPTTL, openflow.ActionSetField, openflow.ActionPushPBB, openflow.ActionPopPBB,
}

// flowKeyFields are those that an entry of the DFT can match.
var flowKeyFields = []openflow.Field{
	openflow.InPort, openflow.Metadata, openflow.EthType, openflow.VLANVID, openflow.IPDSCP, openflow.IPProto,
	openflow.IPv4Src, openflow.IPv4Dst, openflow.TCPSrc, openflow.TCPDst, openflow.UDPSrc, openflow.UDPDst,
	openflow.SCTPSrc, openflow.SCTPDst, openflow.IPv6Src, openflow.IPv6Dst,
}

// tableName leaves ordinary tables unnamed, or ovs-ofctl would print the name in place of the number.
func tableName(table uint8) string {
	if table == flowtable.DFTTable {
		return "dft"
	}
	return ""
}

func (a *Agent) tableStats() *openflow.TableStatsReply {
	var reply openflow.TableStatsReply
	for _, t := range a.sw.Tables() {
		stats := openflow.TableStats{
			Table: t.ID, Active: uint32(t.Active), Lookups: t.Lookups, Matches: t.Matches,
			Name: tableName(t.ID), MaxEntries: uint32(t.Capacity),
		}
		if t.ID != flowtable.DFTTable {
			stats.Wildcards = allWildcards10
		}
		reply.Tables = append(reply.Tables, stats)
	}
	return &reply
}

func (c *connection) tableMod(m *openflow.TableMod) error {
	const deprecatedBits = 3 // earlier versions' table-miss setting, which 1.3 ignores
	switch err := c.mayWrite(); {
	case err != nil:
		return err
	case !isTable(m.Table) && m.Table != openflow.TableAll:
		return openflow.ErrTableModTable
	case m.Config&^deprecatedBits != 0:
		return openflow.ErrTableModConfig
	}
	return nil
}

func (c *connection) tableFeatures(frame openflow.Frame, m *openflow.TableFeaturesRequest) error {
	if len(m.Tables) > 0 {
		return cmp.Or(c.mayWrite(), fmt.Errorf("%w: the pipeline is fixed", openflow.ErrTableFeaturesDenied))
	}
	if m.More { // the last part gets the answer
		return nil
	}
	tables := mapped(slices.Values(c.agent.sw.Tables()), describeTable)
	return replyInParts(c, frame, tables, func(part openflow.Part, tables []openflow.TableFeatures) openflow.Message {
		return &openflow.TableFeaturesReply{Part: part, Tables: tables}
	})
}

// capabilities lists what a table's rules may hold, as the ids of table properties.
type capabilities struct {
	instructions, nextTables             []uint32
	applyActions, applySet, match, wilds []uint32
	writeActions, writeSet               []uint32
}

func typeIDs[T ~uint16](types ...T) []uint32 {
	const headerLen = 4
	ids := make([]uint32, len(types))
	for i, t := range types {
		ids[i] = uint32(t)<<16 | headerLen
	}
	return ids
}

func capabilitiesOf(table uint8) capabilities {
	can := capabilities{
		instructions: typeIDs(openflow.InstructionMeter, openflow.InstructionApplyActions),
		applyActions: typeIDs(allActions...),
	}
	for f := range flowtable.NumFields {
		if isExtension(f) { // some controllers disconnect at a field that they do not know
			continue
		}
		field := openflow.Field(f)
		if f.Writable() {
			can.applySet = append(can.applySet, field.ID(false))
		}
		if table != flowtable.DFTTable {
			can.match, can.wilds = append(can.match, field.ID(f.Maskable())), append(can.wilds, field.ID(false))
		} else if slices.Contains(flowKeyFields, field) {
			can.match = append(can.match, field.ID(false))
		}
	}
	if table == flowtable.DFTTable {
		return can
	}
	can.writeActions, can.writeSet = can.applyActions, can.applySet
	can.instructions = append(can.instructions,
		typeIDs(openflow.InstructionClearActions, openflow.InstructionWriteActions, openflow.InstructionWriteMetadata)...)
	for next := table + 1; next < flowtable.NumTables; next++ {
		can.nextTables = append(can.nextTables, uint32(next))
	}
	if len(can.nextTables) > 0 {
		can.instructions = append(can.instructions, typeIDs(openflow.InstructionGoto)...)
	}
	return can
}

// describeTable spells out the table-miss properties, because Floodlight does not take them as implied.
func describeTable(t dataplane.TableStats) openflow.TableFeatures {
	features := openflow.TableFeatures{Table: t.ID, Name: tableName(t.ID), MaxEntries: uint32(t.Capacity), MetadataMatch: math.MaxUint64}
	can := capabilitiesOf(t.ID)
	add := func(typ openflow.TablePropertyType, ids []uint32) {
		features.Properties = append(features.Properties, openflow.TableProperty{Type: typ, IDs: ids})
	}
	addWithMiss := func(typ openflow.TablePropertyType, ids []uint32) {
		add(typ, ids)
		if t.ID == flowtable.DFTTable { // it can have no table-miss rule
			ids = nil
		}
		add(typ+1, ids)
	}
	if t.ID != flowtable.DFTTable {
		features.MetadataWrite = math.MaxUint64
	}
	addWithMiss(openflow.PropertyInstructions, can.instructions)
	addWithMiss(openflow.PropertyNextTables, can.nextTables)
	addWithMiss(openflow.PropertyWriteActions, can.writeActions)
	addWithMiss(openflow.PropertyApplyActions, can.applyActions)
	add(openflow.PropertyMatch, can.match)
	add(openflow.PropertyWildcards, can.wilds)
	addWithMiss(openflow.PropertyWriteSetField, can.writeSet)
	addWithMiss(openflow.PropertyApplySetField, can.applySet)
	return features
}
