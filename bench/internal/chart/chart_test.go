package chart

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"slices"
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
