package flowtable

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
)

// instructionOrder has the instructions in the order in which they run. The blank stands for the actions.
var instructionOrder = []string{"meter", "", "clear_actions", "write_actions", "write_metadata", "goto_table"}

// readInstructions reads all that follows "actions=". Like ovs-ofctl it wants
// the instructions in the order in which they run, since any other would mislead.
func readInstructions(s *scanner, known layers) (Instructions, error) {
	var in Instructions
	apply := actionReader{ports: s.ports, known: known}
	reached, previous := -1, ""
	err := s.each(func(t term) error {
		written := t.key
		if table, ok := strings.CutPrefix(t.value, ","); ok && t.key == "resubmit" { // how OpenFlow 1.0 shows it
			t = term{"goto_table", table}
		}
		place := slices.Index(instructionOrder, t.key)
		isAction := place < 0
		if isAction {
			if err := apply.read(t, s); err != nil {
				return err
			}
			place = slices.Index(instructionOrder, "")
		}
		switch {
		case place < reached:
			return fmt.Errorf("%s must come before %s", written, previous)
		case place == reached && !isAction:
			return fmt.Errorf("%s is given twice", written)
		}
		reached, previous = place, written
		return in.read(t, s.ports, known)
	})
	if err != nil {
		return Instructions{}, err
	}
	if apply.dropped && (len(in.Write) > 0 || in.Goto != 0) {
		return Instructions{}, errors.New("drop cannot stand beside goto_table or write_actions")
	}
	if len(in.Write) > 0 || in.Goto != 0 {
		apply.restoreQueue()
	}
	in.Apply, err = apply.finish()
	return in, err
}

// read takes t if it is an instruction.
func (in *Instructions) read(t term, ports PortNames, known layers) error {
	switch t.key {
	case "meter":
		if err := readNumber(t, &in.Meter); err != nil || in.Meter != 0 {
			return err
		}
		return errors.New("meters are numbered from 1")
	case "clear_actions":
		in.Clear = true
		return t.noValue()
	case "write_actions":
		s, write := newScanner(t.value), actionReader{ports: ports, known: known, actions: []Action{}}
		err := s.each(func(t term) error { return write.read(t, s) })
		if err == nil {
			in.Write, err = write.finish()
		}
		return t.blame(err)
	case "write_metadata":
		in.HasMetadata = true
		return readMasked(t, &in.Metadata, &in.MetadataMask)
	case "goto_table":
		if err := readNumber(t, &in.Goto); err != nil || in.Goto != 0 {
			return err
		}
		return errors.New("goto_table:0 does not lead forward")
	}
	return nil
}

// String returns what follows "actions=" in the syntax of ovs-ofctl.
func (in Instructions) String() string {
	var l termList
	if in.Meter != 0 {
		l.addf("meter:%d", in.Meter)
	}
	l.addActions(in.Apply)
	if in.Clear {
		l.add("clear_actions")
	}
	if in.Write != nil {
		l.add("write_actions(" + formatActions(in.Write) + ")")
	}
	if in.HasMetadata {
		l.addf("write_metadata:%#x", in.Metadata)
		if in.MetadataMask != math.MaxUint64 {
			l = fmt.Appendf(l, "/%#x", in.MetadataMask)
		}
	}
	if in.Goto != 0 {
		l.addf("goto_table:%d", in.Goto)
	}
	return cmp.Or(string(l), "drop")
}
