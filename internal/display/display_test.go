package display

import (
	"encoding/json"
	"strings"
	"testing"
)

const hostile = "a\x1b[2J\u009b\u202e\n\tŁ\x7f\U000e0001"

func TestTableKeepsTextAsText(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out, "PORT", "NAME")
	table.Row(1, hostile+"\xff")
	if err := table.Flush(); err != nil {
		t.Fatal(err)
	}
	if want := "PORT  NAME\n1     " + `a\x1b[2J\u009b\u202e\n\tŁ\x7f\U000e0001\xff` + "\n"; out.String() != want {
		t.Errorf("got %q, want %q", out.String(), want)
	}
}

func TestJSONEscapesWithoutLoss(t *testing.T) {
	var out strings.Builder
	if err := JSON(&out, hostile); err != nil {
		t.Fatal(err)
	}
	if line := strings.TrimSpace(out.String()); Safe(line) != line {
		t.Errorf("not printable: %q", line)
	}
	var back string
	if err := json.Unmarshal([]byte(out.String()), &back); err != nil || back != hostile {
		t.Errorf("read back %q, %v", back, err)
	}
}
