package chart

import (
	"bytes"
	"fmt"
	"os"

	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Save writes the chart to path as SVG. After an error in the data the file is left as it was.
func (c Chart) Save(path string) error {
	if err := c.check(); err != nil {
		return fmt.Errorf("plot %s: %w", path, err)
	}
	canvas := vgsvg.New(width, height)
	if err := c.draw(draw.New(canvas)); err != nil {
		return fmt.Errorf("plot %s: %w", path, err)
	}
	var svg bytes.Buffer
	if _, err := canvas.WriteTo(&svg); err != nil {
		return fmt.Errorf("plot %s: %w", path, err)
	}
	return os.WriteFile(path, svg.Bytes(), 0o644)
}
