package openflow

// FeaturesRequest asks a switch who it is.
type FeaturesRequest struct{ empty }

// FeaturesReply answers a [FeaturesRequest].
type FeaturesReply struct {
	DatapathID   uint64
	Buffers      uint32
	Tables       uint8
	AuxiliaryID  uint8
	Capabilities uint32 // the bits of the connection's version
	Actions      uint32 // 1.0 only: bit n stands for 1.0's action type n
	Ports        []Port // 1.0 only
}

func (m *FeaturesReply) walk(w *wire) {
	u64(w, &m.DatapathID)
	u32(w, &m.Buffers)
	u8(w, &m.Tables)
	u8(w, &m.AuxiliaryID)
	w.pad(2)
	u32(w, &m.Capabilities)
	u32(w, &m.Actions)
	if w.v10 {
		list(w, &m.Ports, (*Port).walk10)
	}
}

// ConfigFlags say how a switch treats IP fragments.
type ConfigFlags uint16

// The flags of [SetConfig]. With neither, fragments are forwarded like other packets.
const (
	FragmentsDrop ConfigFlags = 1 << iota
	FragmentsReassemble
)

// SetConfig sets a switch's parameters.
type SetConfig struct {
	Flags       ConfigFlags
	MissSendLen uint16
}

// GetConfigRequest reads what [SetConfig] set.
type GetConfigRequest struct{ empty }

// GetConfigReply answers a [GetConfigRequest].
type GetConfigReply SetConfig

func (m *SetConfig) walk(w *wire) {
	u16(w, &m.Flags)
	u16(w, &m.MissSendLen)
}

func (m *GetConfigReply) walk(w *wire) { (*SetConfig)(m).walk(w) }

// DescRequest asks for a switch's description.
type DescRequest struct{ emptyRequest }

// DescReply answers a [DescRequest].
type DescReply struct {
	Manufacturer, Hardware, Software, Serial, Datapath string
}

func (m *DescReply) walk(w *wire) {
	w.onlyPart()
	w.text(&m.Manufacturer, 256)
	w.text(&m.Hardware, 256)
	w.text(&m.Software, 256)
	w.text(&m.Serial, 32)
	w.text(&m.Datapath, 256)
}
