package openflow

import "fmt"

// An ErrorCode is an OpenFlow 1.3 error type (the upper 16 bits) and code.
// Decoding returns the one that the sender of a bad message should get.
type ErrorCode uint32

const errorTypeExperimenter = 0xffff

// Error returns the specification's names, such as BAD_ACTION/BAD_QUEUE.
func (c ErrorCode) Error() string {
	for first, names := range errorNames {
		if i := uint32(c - first); i < uint32(len(names.codes)) {
			return names.typ + "/" + names.codes[i]
		}
	}
	return fmt.Sprintf("error type %d, code %d", uint32(c>>16), uint16(c))
}

// Error is the ERROR message. errors.Is compares it with an [ErrorCode].
type Error struct {
	Code         ErrorCode
	Experimenter uint32 // only with error type 0xffff
	Data         []byte // the start of the message that failed, or text
}

// NewError returns the reply to a request that failed. It quotes the request,
// whole if possible, because a peer can decode only a whole message.
func NewError(code ErrorCode, request Frame) *Error {
	const room = MaxMessageLen - 16
	e := &Error{Code: code, Data: request[:min(len(request), room)]}
	if code>>16 == errorTypeExperimenter {
		e.Experimenter = ExperimenterONF
	}
	return e
}

func (m *Error) Error() string { return m.Code.Error() }

// Unwrap returns the code.
func (m *Error) Unwrap() error { return m.Code }

func (m *Error) walk(w *wire) {
	u32(w, &m.Code)
	if m.Code>>16 == errorTypeExperimenter {
		u32(w, &m.Experimenter)
	}
	w.rest(&m.Data)
}
