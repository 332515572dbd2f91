package openflow

// TableMod configures a table. OpenFlow 1.3 defines no setting for it.
type TableMod struct {
	Table  uint8
	Config uint32
}

func (m *TableMod) walk(w *wire) {
	u8(w, &m.Table)
	w.pad(3)
	u32(w, &m.Config)
}

// TableStatsRequest reads the counters of every table.
type TableStatsRequest struct{ emptyRequest }

// TableStats holds a table's counters.
type TableStats struct {
	Table            uint8
	Active           uint32
	Lookups, Matches uint64

	Name                  string // 1.0 only
	Wildcards, MaxEntries uint32 // 1.0 only
}

func (t *TableStats) walk(w *wire) {
	u8(w, &t.Table)
	w.pad(3)
	if w.v10 {
		w.text(&t.Name, 32)
		u32(w, &t.Wildcards)
		u32(w, &t.MaxEntries)
	}
	u32(w, &t.Active)
	u64(w, &t.Lookups, &t.Matches)
}

// TableStatsReply answers a [TableStatsRequest].
type TableStatsReply struct {
	Part
	Tables []TableStats
}

func (m *TableStatsReply) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Tables, (*TableStats).walk)
}

// TablePropertyType says what a [TableProperty] lists.
type TablePropertyType uint16

// The table properties. A "Miss" one describes the table-miss rule.
const (
	PropertyInstructions TablePropertyType = iota
	PropertyInstructionsMiss
	PropertyNextTables
	PropertyNextTablesMiss
	PropertyWriteActions
	PropertyWriteActionsMiss
	PropertyApplyActions
	PropertyApplyActionsMiss
	PropertyMatch
	_
	PropertyWildcards
	_
	PropertyWriteSetField
	PropertyWriteSetFieldMiss
	PropertyApplySetField
	PropertyApplySetFieldMiss
)

// TableProperty lists something that a table supports.
type TableProperty struct {
	Type TablePropertyType
	// IDs holds table numbers, or else the 32-bit headers of instructions
	// and actions (type<<16 | 4) or of fields ([Field.ID]).
	IDs  []uint32
	Data []byte // the body of a property of any other type
}

func (p *TableProperty) walk(w *wire) {
	s := tlv(w, &p.Type, ErrTableFeaturesLength)
	switch {
	case p.Type == PropertyNextTables || p.Type == PropertyNextTablesMiss:
		list(w, &p.IDs, func(id *uint32, w *wire) { narrow(w, id, 1) })
	case p.Type <= PropertyApplySetFieldMiss:
		list(w, &p.IDs, func(id *uint32, w *wire) { u32(w, id) })
	default:
		w.rest(&p.Data)
	}
	w.close(s)
	w.align(s.start)
}

// TableFeatures describes what a table can do.
type TableFeatures struct {
	Table                        uint8
	Name                         string
	MetadataMatch, MetadataWrite uint64
	Config, MaxEntries           uint32
	Properties                   []TableProperty
}

func (t *TableFeatures) walk(w *wire) {
	s := w.record(ErrTableFeaturesLength)
	u8(w, &t.Table)
	w.pad(5)
	w.text(&t.Name, 32)
	u64(w, &t.MetadataMatch, &t.MetadataWrite)
	u32(w, &t.Config)
	u32(w, &t.MaxEntries)
	list(w, &t.Properties, (*TableProperty).walk)
	w.close(s)
}

// TableFeaturesRequest reads the features of every table or, if it holds Tables, asks to change them.
type TableFeaturesRequest struct {
	Part
	Tables []TableFeatures
}

// TableFeaturesReply answers a [TableFeaturesRequest].
type TableFeaturesReply TableFeaturesRequest

func (m *TableFeaturesRequest) walk(w *wire) {
	w.part(&m.Part)
	list(w, &m.Tables, (*TableFeatures).walk)
}

func (m *TableFeaturesReply) walk(w *wire) { (*TableFeaturesRequest)(m).walk(w) }
