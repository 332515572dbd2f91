package ofagent

import (
	"bytes"
	"fmt"

	"pepswitch/dataplane"
	"pepswitch/openflow"
)

// A bundle keeps its messages as they came, which is their smallest form.
type bundle struct {
	flags  openflow.BundleFlags
	frames []openflow.Frame
	bytes  int
	closed bool
	// overflowed makes the commit fail: a valid message is missing, so the rest would be half a change.
	overflowed bool
}

func (b *bundle) takes(m openflow.Message) bool {
	switch m.(type) {
	case *openflow.PacketOut:
		return true
	case *openflow.PortMod:
		return b.flags&openflow.BundleAtomic == 0
	}
	return changesTables(m)
}

func (c *connection) openBundle(id uint32, flags openflow.BundleFlags) (*bundle, error) {
	if flags&^(openflow.BundleAtomic|openflow.BundleOrdered) != 0 {
		return nil, openflow.ErrBundleFlags
	}
	if len(c.bundles) >= maxBundles {
		return nil, fmt.Errorf("%w: a connection may have %d open", openflow.ErrOutOfBundles, maxBundles)
	}
	c.bundles[id] = &bundle{flags: flags}
	return c.bundles[id], nil
}

func (c *connection) discardBundle(id uint32) {
	if b := c.bundles[id]; b != nil {
		c.bundleBytes -= b.bytes
		delete(c.bundles, id)
	}
}

func (c *connection) bundleControl(frame openflow.Frame, m *openflow.BundleControl) error {
	if m.Type > openflow.BundleDiscard || m.Type%2 != 0 { // the odd ones are replies
		return openflow.ErrBundleType
	}
	err := c.controlBundle(m)
	if err != nil || m.Type == openflow.BundleCommit || m.Type == openflow.BundleDiscard {
		c.discardBundle(m.ID)
	}
	if err != nil {
		return err
	}
	return c.reply(frame, &openflow.BundleControl{ID: m.ID, Type: m.Type + 1, Flags: m.Flags})
}

func (c *connection) controlBundle(m *openflow.BundleControl) error {
	b := c.bundles[m.ID]
	switch err := c.mayWrite(); {
	case err != nil:
		return err
	case m.Type == openflow.BundleOpen && b == nil:
		_, err := c.openBundle(m.ID, m.Flags)
		return err
	case m.Type == openflow.BundleOpen || b == nil:
		return openflow.ErrBundleID
	case m.Type == openflow.BundleDiscard:
		return nil
	case m.Type == openflow.BundleClose && b.closed:
		return openflow.ErrBundleClosed
	case m.Flags != b.flags:
		return openflow.ErrBundleFlags
	case m.Type == openflow.BundleClose:
		b.closed = true
		return nil
	}
	return c.commitBundle(b)
}

// bundleAdd opens the bundle if need be. An invalid message leaves it as it was.
func (c *connection) bundleAdd(frame openflow.Frame, m *openflow.BundleAdd) error {
	err := c.mayWrite()
	b := c.bundles[m.ID]
	if err == nil && b == nil {
		b, err = c.openBundle(m.ID, m.Flags)
	}
	switch {
	case err != nil:
		return err
	case b.closed:
		c.discardBundle(m.ID)
		return openflow.ErrBundleClosed
	case b.flags != m.Flags:
		c.discardBundle(m.ID)
		return openflow.ErrBundleFlags
	case !b.takes(m.Message):
		return fmt.Errorf("%w: a bundle takes changes to flows, groups and meters, packet-outs and, unless it is atomic, changes to ports",
			openflow.ErrBundleMessageUnsupported)
	}
	if c.scratch, err = openflow.Append(c.scratch[:0], c.version, frame.XID(), m.Message); err != nil {
		return err
	}
	size := len(c.scratch)
	if c.bundleBytes+size > maxBundleBytes {
		b.overflowed = true
		return fmt.Errorf("%w: a connection's bundles may hold %d MiB", openflow.ErrBundleTooLarge, maxBundleBytes>>20)
	}
	b.frames = append(b.frames, bytes.Clone(c.scratch))
	b.bytes += size
	c.bundleBytes += size
	return nil
}

// commitBundle applies all of a bundle or none. The message that fails gets its own error first.
// Packet-outs and port changes are checked with the tables' changes, and carried out after them.
func (c *connection) commitBundle(b *bundle) error {
	if b.overflowed {
		return fmt.Errorf("%w: it was too large", openflow.ErrBundleFailed)
	}
	var last change
	var later []change
	err := c.update(func(tx *dataplane.Txn) error {
		for _, frame := range b.frames {
			last = change{frame: frame}
			if last.message, last.err = frame.Decode(); last.err == nil && changesTables(last.message) {
				last.err = c.apply(tx, frame, last.message)
			} else {
				later = append(later, last)
			}
			if last.err != nil {
				return last.err
			}
		}
		for _, last = range later {
			if last.err = c.checkLater(tx, last.message); last.err != nil {
				return last.err
			}
		}
		return nil
	})
	if last.err != nil {
		c.refuse(last.frame, last.err)
		return openflow.ErrBundleFailed
	} else if err != nil {
		return err
	}
	for _, step := range later {
		if err := c.answer(step.frame, step.message); err != nil { // its port or group has just gone
			c.refuse(step.frame, err)
		}
	}
	c.agent.sw.Barrier()
	return nil
}

func (c *connection) checkLater(tx *dataplane.Txn, m openflow.Message) error {
	switch m := m.(type) {
	case *openflow.PortMod:
		_, err := c.readPortMod(m)
		return err
	case *openflow.PacketOut:
		actions, err := c.readPacketOut(m)
		if err != nil || isEmptyPacketOut(m) {
			return err
		}
		return tx.CheckPacketOut(inPortOf(m), actions, m.Data)
	}
	return openflow.ErrBundleMessageUnsupported
}
