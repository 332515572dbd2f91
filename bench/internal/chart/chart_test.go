package chart

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSaveKeepsNamesAsText(t *testing.T) {
	const name = `a <b> & "c"`
	path := filepath.Join(t.TempDir(), "rate.svg")
	c := Chart{Title: "Rate", X: Axis{Label: "flows", Log: true}, Y: Axis{Label: "Mpps"}, Series: []Series{
		{Name: name, Points: []Point{{X: 1000, Y: 3, Low: 2, High: 4}, {X: 1e6, Y: 1}}},
	}}
	if err := c.Save(path); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var svg struct {
		Texts   []string `xml:"g>text"`
		Rotated []string `xml:"g>g>text"`
	}
	if err := xml.Unmarshal(data, &svg); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{name, "Rate", "flows", "Mpps", "1k", "1M"} {
		if !slices.Contains(svg.Texts, want) && !slices.Contains(svg.Rotated, want) {
			t.Errorf("the plot lacks %q; it has %q", want, svg.Texts)
		}
	}
}

func TestSaveRefusesWhatItCannotDraw(t *testing.T) {
	for name, c := range map[string]Chart{
		"no points":          {Series: []Series{{Name: "empty"}}},
		"zero on a log axis": {Y: Axis{Log: true}, Series: []Series{{Points: []Point{{X: 1}}}}},
	} {
		path := filepath.Join(t.TempDir(), "rate.svg")
		if err := c.Save(path); err == nil {
			t.Errorf("%s: no error", name)
		}
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s: a file was written", name)
		}
	}
}

func TestLinearTicksAreRound(t *testing.T) {
	for high, want := range map[float64]string{2683: "0 500 1000 1500 2000 2500", 0.95: "0.0 0.1 0.2 0.3 0.4 0.5 0.6 0.7 0.8 0.9", 10: "0 2 4 6 8 10"} {
		var labels []string
		for _, tick := range linearTicks(0, high) {
			labels = append(labels, tick.Label)
		}
		if got := strings.Join(labels, " "); got != want {
			t.Errorf("up to %g: got %q, want %q", high, got, want)
		}
	}
}
