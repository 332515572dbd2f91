package ofagent

import (
	"encoding/binary"
	"iter"

	"pepswitch/openflow"
)

// replyInParts sends a multipart reply of any length in bounded memory, split only
// between records. wrap returns a reply that holds the given records.
func replyInParts[R any](c *connection, request openflow.Frame, records iter.Seq[R], wrap func(openflow.Part, []R) openflow.Message) error {
	encode := func(buf []byte, m openflow.Message) ([]byte, error) {
		return openflow.Append(buf[:0], c.version, request.XID(), m)
	}
	part, err := encode(nil, wrap(openflow.Part{More: true}, nil))
	if err != nil {
		return err
	}
	headerLen := len(part)
	send := func() error {
		binary.BigEndian.PutUint16(part[2:], uint16(len(part)))
		err := c.out.addWhenRoom(part)
		part = part[:headerLen]
		return err
	}

	one := make([]R, 1)
	holder := wrap(openflow.Part{}, one)
	skipped := 0
	for one[0] = range records {
		if c.scratch, err = encode(c.scratch, holder); err != nil {
			skipped++
			continue
		}
		record := c.scratch[headerLen:]
		if len(part)+len(record) > openflow.MaxMessageLen {
			if err := send(); err != nil {
				return err
			}
		}
		part = append(part, record...)
	}
	if skipped > 0 {
		c.log.Log(c.agent.ctx, c.agent.warningLevel(), "a reply leaves out entries that its OpenFlow version cannot express; with ovs-ofctl, use -O OpenFlow13",
			"version", c.version.String(), "entries", skipped)
	}

	if c.scratch, err = encode(c.scratch, wrap(openflow.Part{}, nil)); err != nil {
		return err
	}
	copy(part, c.scratch) // the header of the last part
	return send()
}

// mapped yields describe of each element of from.
func mapped[F, T any](from iter.Seq[F], describe func(F) T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for element := range from {
			if !yield(describe(element)) {
				return
			}
		}
	}
}

// oneOrAll yields all if wantAll, and otherwise one unless it is nil.
func oneOrAll[T any](wantAll bool, one *T, all iter.Seq[*T]) iter.Seq[*T] {
	if wantAll {
		return all
	}
	return func(yield func(*T) bool) {
		if one != nil {
			yield(one)
		}
	}
}
