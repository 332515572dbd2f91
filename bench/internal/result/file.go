package result

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"pepswitch/internal/textfile"
)

// MaxFileBytes is the size of the largest report that Read takes. The full series needs a fiftieth of it.
const MaxFileBytes = 8 << 20

// MaxMeasurements is the most that a report may hold.
const MaxMeasurements = 5000

// Read reads a report in its JSON form.
func Read(path string) (*Report, error) {
	text, err := textfile.Read(path, MaxFileBytes)
	if err != nil {
		return nil, err
	}
	report, err := decode([]byte(text))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := textfile.Line(1 + strings.Count(text[:syntax.Offset], "\n"))
		return nil, line.Errorf(path, "%v", err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return report, nil
}

func decode(data []byte) (*Report, error) {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, fmt.Errorf("not a benchmark result: %w", err)
	}
	switch head.Version {
	case Version:
	case 0:
		return nil, errors.New("not a benchmark result: it has no version")
	default:
		return nil, fmt.Errorf("the result has version %d, and this pepswitch reads version %d", head.Version, Version)
	}
	report := new(Report)
	if err := json.NewDecoder(bytes.NewReader(data)).Decode(report); err != nil {
		return nil, err
	}
	if len(report.Measurements) > MaxMeasurements {
		return nil, fmt.Errorf("%d measurements are more than the limit of %d", len(report.Measurements), MaxMeasurements)
	}
	for i := range report.Measurements {
		m := &report.Measurements[i]
		switch {
		case !slices.Contains(Parts, m.Part):
			return nil, fmt.Errorf("measurement %d is of the unknown part %q", i+1, m.Part)
		case len(m.Samples) == 0 || slices.Min(m.Samples) <= 0:
			return nil, fmt.Errorf("measurement %d (%s) needs samples, all above zero", i+1, m.Key)
		case report.index(m.Key) != i:
			return nil, fmt.Errorf("measurement %d (%s) repeats an earlier one", i+1, m.Key)
		}
		m.summarize()
	}
	return report, nil
}

// WriteCSV writes a row for each measurement.
func (r *Report) WriteCSV(w io.Writer) error {
	rows := [][]string{{"part", "workload", "flows", "size", "ipv6", "zipf", "case", "entries", "workers", "subject",
		"unit", "median", "min", "max", "runs", "xdp_mode", "fast_path_share", "other_cpus_busy", "note", "hook", "new_every", "interval_low", "interval_high"}}
	for _, m := range r.Measurements {
		size, e := "", m.Estimate()
		if m.Workload != "" {
			size = m.FrameSize().String()
		}
		rows = append(rows, []string{
			string(m.Part), cell(string(m.Workload)), strconv.Itoa(m.Flows), size, strconv.FormatBool(m.IPv6),
			strconv.FormatBool(m.Zipf), cell(m.Name), strconv.Itoa(m.Entries), strconv.Itoa(max(m.Workers, 1)), cell(m.Subject),
			cell(string(m.Unit)), decimal(&m.Median), decimal(&m.Min), decimal(&m.Max), strconv.Itoa(len(m.Samples)),
			cell(m.XDPMode), decimal(m.FastShare), decimal(m.OtherCPUs), cell(m.Note), cell(m.Hook),
			strconv.Itoa(m.NewEvery), decimal(&e.Low), decimal(&e.High),
		})
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// cell keeps a spreadsheet from taking text for a formula.
func cell(text string) string {
	if text != "" && strings.ContainsRune("=+-@\t\r", rune(text[0])) {
		return "'" + text
	}
	return text
}

func decimal(value *float64) string {
	if value == nil {
		return ""
	}
	return strconv.FormatFloat(*value, 'f', 4, 64)
}
