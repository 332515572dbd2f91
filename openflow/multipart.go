package openflow

// Part is embedded in each reply that may take several messages.
type Part struct {
	More bool // another message of this reply follows
}

func (p *Part) continues() bool { return p.More }

// continues reports whether more messages of the same reply follow m.
func continues(m Message) bool {
	part, ok := m.(interface{ continues() bool })
	return ok && part.continues()
}

// part walks the flags and padding that follow a multipart type.
func (w *wire) part(p *Part) {
	var flags uint16
	if p.More {
		flags = 1
	}
	u16(w, &flags)
	if w.decoding {
		p.More = flags&1 != 0
	}
	if !w.v10 {
		w.pad(4)
	}
}

// onlyPart is part for a body that is not a list, and so cannot be continued.
func (w *wire) onlyPart() {
	var p Part
	if w.part(&p); p.More && !w.v10 {
		w.fail(ErrMultipartOverflow)
	}
}

// emptyRequest is the layout of a multipart request without a body.
type emptyRequest struct{}

func (*emptyRequest) walk(w *wire) { w.onlyPart() }

// idRequest walks a multipart request whose body names one group or meter.
func (w *wire) idRequest(id *uint32) {
	w.onlyPart()
	u32(w, id)
	w.pad(4)
}

// ExperimenterRequest is a vendor's own multipart request.
type ExperimenterRequest struct {
	Part
	Body Experimenter
}

// ExperimenterReply answers an [ExperimenterRequest].
type ExperimenterReply ExperimenterRequest

func (m *ExperimenterRequest) walk(w *wire) {
	w.part(&m.Part)
	m.Body.walk(w)
}

func (m *ExperimenterReply) walk(w *wire) { (*ExperimenterRequest)(m).walk(w) }
