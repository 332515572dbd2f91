package packet_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"testing"

	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

type testerField struct {
	Field       ft.Field
	Value, Mask string
}

type testerRule struct {
	Match   []testerField
	Actions []struct {
		Type ft.ActionType
		Arg  uint32
		testerField
	}
}

// run applies the rule if the packet's own fields match it.
func (r *testerRule) run(t *testing.T, p *packet.Packet) bool {
	h := header(p)
	for _, f := range r.Match {
		got, mask := h.Get(f.Field), f.Field.FullMask()
		if f.Mask != "" {
			mask = value(unhex(f.Mask))
		}
		if (ft.Value{Hi: got.Hi & mask.Hi, Lo: got.Lo & mask.Lo}) != value(unhex(f.Value)) && !isPipelineField(f.Field) {
			return false
		}
	}
	for _, a := range r.Actions {
		apply(t, p, ft.Action{Type: a.Type, Arg: a.Arg, Field: a.Field, Value: value(unhex(a.Value))})
	}
	return true
}

func isPipelineField(f ft.Field) bool { return f == ft.InPort || f == ft.Metadata || f == ft.TunnelID }

// The switch tester's cases, without a switch: each rule of a case leads to the next.
func TestFramesOfTheSwitchTester(t *testing.T) {
	folder := func(name string) string { return testenv.Shared(t, "conformance", "cases", "of13", name) }
	command := exec.Command(testenv.NeedPython(t, "os_ken"), "testdata/tester_frames.py", folder("action"), folder("match"))
	command.Stderr = os.Stderr
	output, err := command.Output()
	if err != nil {
		t.Fatal(err)
	}
	var cases []struct {
		Name, In, Out string
		Rules         []testerRule
	}
	if err := json.Unmarshal(output, &cases); err != nil || len(cases) == 0 {
		t.Fatalf("%d cases: %v", len(cases), err)
	}
	for _, c := range cases {
		p, matched, decidable := parse(t, unhex(c.In)), true, true
		for _, rule := range c.Rules {
			matched = matched && rule.run(t, p)
			for _, f := range rule.Match {
				decidable = decidable && !isPipelineField(f.Field)
			}
		}
		p.Pad()
		if c.Out == "" && matched && decidable {
			t.Errorf("%s: %s matches", c.Name, c.In)
		} else if c.Out != "" && (!matched || !bytes.Equal(p.Bytes(), unhex(c.Out))) {
			t.Errorf("%s: matched: %t\ngot  %x\nwant %s", c.Name, matched, p.Bytes(), c.Out)
		}
	}
	t.Logf("%d cases", len(cases))
}
