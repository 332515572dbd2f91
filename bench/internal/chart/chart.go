// Package chart draws the plots of the benchmark and the experiment in one style.
package chart

import (
	"fmt"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// Point is one value. Low and High are the ends of its error bar; it has none when they are equal.
type Point struct{ X, Y, Low, High float64 }

// Series is one line.
type Series struct {
	Name    string
	Points  []Point
	Dashed  bool // for a limit or a reference
	Plain   bool // no mark on each point: for curves of many points
	Scatter bool // no line: for points that have no order
}

// Axis describes one axis. A linear Y axis always starts at zero.
type Axis struct {
	Label   string
	Log     bool
	Ticks   []Tick // chosen automatically when empty
	Upright bool   // turns the ticks' labels, for many long names
}

// Tick is a labelled place on an axis.
type Tick struct {
	Value float64
	Label string
}

// Chart is a line plot with its legend at the right.
type Chart struct {
	Title  string
	X, Y   Axis
	Series []Series
}

const (
	width       = 24 * vg.Centimeter
	height      = 11 * vg.Centimeter
	legendWidth = 6.5 * vg.Centimeter
	margin      = 3 * vg.Millimeter
)

// palette is Okabe and Ito's, which readers with a colour deficiency can tell apart.
var palette = []color.RGBA{
	{0x00, 0x72, 0xb2, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0xd5, 0x5e, 0x00, 0xff}, {0xe6, 0x9f, 0x00, 0xff},
	{0xcc, 0x79, 0xa7, 0xff}, {0x56, 0xb4, 0xe9, 0xff}, {0x00, 0x00, 0x00, 0xff},
}

var marks = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.CrossGlyph{}, draw.RingGlyph{}}

func (c Chart) check() error {
	points := 0
	for _, s := range c.Series {
		for _, p := range s.Points {
			if c.X.Log && p.X <= 0 || c.Y.Log && (p.Y <= 0 || p.Low != p.High && p.Low <= 0) {
				return fmt.Errorf("%s: (%g, %g) does not fit a logarithmic axis", s.Name, p.X, p.Y)
			}
			points++
		}
	}
	if points == 0 {
		return fmt.Errorf("%q has no points", c.Title)
	}
	return nil
}

func (c Chart) draw(canvas draw.Canvas) error {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.Title.Padding = c.Title, margin
	for _, f := range []*font.Font{&p.Title.TextStyle.Font, &legend.TextStyle.Font} {
		f.Variant = "Sans"
	}
	legend.Top, legend.Left, legend.TextStyle.Font.Size, legend.Padding = true, true, 10, 4
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{0xe0}, color.Gray{0xe0}
	p.Add(grid)
	for i, s := range c.Series {
		if err := s.add(p, &legend, i); err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
	}
	if !c.Y.Log {
		p.Y.Min, p.Y.Max = min(p.Y.Min, 0), p.Y.Max*1.05
	}
	p.Y.Tick.Marker = plot.TickerFunc(linearTicks)
	c.X.apply(&p.X)
	c.Y.apply(&p.Y)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, margin, -legendWidth-margin, margin, -margin))
	legend.Draw(draw.Crop(canvas, width-legendWidth, 0, 0, -4*margin))
	return nil
}

func (s Series) add(p *plot.Plot, legend *plot.Legend, index int) error {
	if len(s.Points) == 0 {
		return nil
	}
	line, scatter, err := plotter.NewLinePoints(points(s.Points))
	if err != nil {
		return err
	}
	colour := palette[index%len(palette)]
	line.Color, line.Width = colour, 1.5
	if s.Dashed {
		line.Dashes = []vg.Length{5, 3}
	}
	scatter.Color, scatter.Shape = colour, marks[index%len(marks)]
	var shown []plot.Thumbnailer
	if !s.Scatter {
		p.Add(line)
		shown = append(shown, line)
	}
	if !s.Plain {
		p.Add(scatter)
		shown = append(shown, scatter)
	}
	legend.Add(s.Name, shown...)
	spread := slices.DeleteFunc(slices.Clone(s.Points), func(p Point) bool { return p.Low == p.High })
	if len(spread) == 0 {
		return nil
	}
	bars, err := plotter.NewYErrorBars(points(spread))
	if err != nil {
		return err
	}
	bars.Color = colour
	p.Add(bars)
	return nil
}

type points []Point

func (p points) Len() int                         { return len(p) }
func (p points) XY(i int) (x, y float64)          { return p[i].X, p[i].Y }
func (p points) YError(i int) (low, high float64) { return p[i].Y - p[i].Low, p[i].High - p[i].Y }

func (a Axis) apply(axis *plot.Axis) {
	axis.Label.Text = a.Label
	axis.Label.TextStyle.Font.Variant, axis.Tick.Label.Font.Variant = "Sans", "Sans"
	if a.Upright {
		label := &axis.Tick.Label
		label.Rotation, label.XAlign, label.YAlign, label.Font.Size = math.Pi/2, draw.XRight, draw.YCenter, 8
	}
	if a.Log {
		axis.Min, axis.Max = axis.Min/1.1, axis.Max*1.1
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(logTicks)
	}
	if len(a.Ticks) > 0 {
		var ticks plot.ConstantTicks
		for _, t := range a.Ticks {
			ticks = append(ticks, plot.Tick(t))
		}
		axis.Tick.Marker = ticks
	}
}

// linearTicks labels four to ten round values, where the library's may label only two.
func linearTicks(low, high float64) (ticks []plot.Tick) {
	step := math.Pow10(int(math.Floor(math.Log10((high - low) / 10))))
	for _, factor := range []float64{1, 2, 5, 10} {
		if (high-low)/(step*factor) < 10 {
			step *= factor
			break
		}
	}
	for n := math.Ceil(low / step); n*step <= high; n++ {
		ticks = append(ticks, plot.Tick{Value: n * step, Label: strconv.FormatFloat(n*step, 'f', max(-int(math.Floor(math.Log10(step))), 0), 64)})
	}
	return ticks
}

// logTicks labels the powers of ten, and on a short axis their doubles and halves too.
func logTicks(low, high float64) []plot.Tick {
	steps := []float64{1}
	if high/low < 500 {
		steps = []float64{1, 2, 5}
	}
	var ticks []plot.Tick
	for exponent := int(math.Floor(math.Log10(low))); math.Pow10(exponent) <= high; exponent++ {
		for _, step := range steps {
			value := step * math.Pow10(exponent)
			ticks = append(ticks, plot.Tick{Value: value, Label: short(value)})
		}
	}
	return ticks
}

func short(v float64) string {
	switch {
	case v >= 1e6:
		return short(v/1e6) + "M"
	case v >= 1e3:
		return short(v/1e3) + "k"
	}
	return strconv.FormatFloat(v, 'g', 3, 64)
}
