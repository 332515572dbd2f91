package series

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"

	"pepswitch/bench/internal/result"
	"pepswitch/internal/display"
)

// ResultsFile is the report in a published folder. The other files there follow from it.
const ResultsFile = "results.json"

// Publish writes a report into a folder as JSON, CSV, Markdown and plots.
func Publish(report *result.Report, dir string) error {
	var json, csv, page, summary bytes.Buffer
	writePage(&page, report)
	writeSummary(&summary, report)
	err := errors.Join(display.JSON(&json, report), report.WriteCSV(&csv), os.MkdirAll(dir, 0o755))
	if err != nil {
		return err
	}
	for name, plot := range plots(report) {
		if len(plot.Series) > 0 {
			err = errors.Join(err, plot.Save(filepath.Join(dir, name)))
		}
	}
	for name, content := range map[string]*bytes.Buffer{ResultsFile: &json, "results.csv": &csv, "results.md": &page, "summary.md": &summary} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), content.Bytes(), 0o644))
	}
	return err
}
