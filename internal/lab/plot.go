package lab

import (
	"fmt"
	"html"
	"math"
	"strings"

	"confucius-gw/internal/lab/traffic"
	"confucius-gw/internal/observe/status"
)

// plot is a line chart over time.
type plot struct {
	title, unit string
	lines       []line
	limit       float64 // drawn as a dashed rule, unless 0
}

type line struct {
	name, colour string
	points       []Point
}

// The last system, which is the one on show, gets ownColour. The others take turns.
const ownColour, pageColour = "#1769d1", "#1f9d55"

var colours = []string{"#d9730d", "#7d838c", "#a23fc9", "#8a5a2b"}

// plots returns, for each disturbance of each case, the frame delay on all systems and then the bandwidth on each.
func (r *Result) plots() (groups [][]plot) {
	index := map[string]int{}
	for _, row := range r.Rows {
		for _, t := range row.Timelines {
			name := row.Case
			if !strings.Contains(name, t.Label) {
				name += " " + t.Label
			}
			if _, known := index[name]; !known {
				index[name] = len(groups)
				groups = append(groups, []plot{{title: "Frame delay: " + name, unit: "ms", limit: status.Millis(traffic.Late)}})
			}
			g := &groups[index[name]]
			colour := colours[(len(*g)-1)%len(colours)]
			if row.System == r.Rows[len(r.Rows)-1].System {
				colour = ownColour
			}
			(*g)[0].lines = append((*g)[0].lines, line{string(row.System), colour, t.FrameDelay})
			*g = append(*g, plot{title: "Bandwidth: " + string(row.System), unit: "Mbit/s", lines: []line{{"stream", colour, t.Stream}, {"page", pageColour, t.Page}}})
		}
	}
	return groups
}

// tick returns a round step that cuts a span into about five.
func tick(span float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(span/5)))
	for _, m := range []float64{1, 2, 5} {
		if span/(m*power) <= 6 {
			return m * power
		}
	}
	return 10 * power
}

func (p *plot) svg(width, height float64) string {
	const left, right, top, bottom = 46, 14, 50, 30
	first, last, most := -1.0, 1.0, max(p.limit, 1)
	for _, l := range p.lines {
		for _, point := range l.points {
			last, most = max(last, point.X), max(most, point.Y)
		}
	}
	most *= 1.05
	x := func(v float64) float64 { return left + (v-first)/(last-first)*(width-left-right) }
	y := func(v float64) float64 { return height - bottom - v/most*(height-top-bottom) }

	var b strings.Builder
	text := func(x, y float64, style, content string) {
		fmt.Fprintf(&b, `<text x="%.0f" y="%.0f" %s>%s</text>`+"\n", x, y, style, html.EscapeString(content))
	}
	rule := func(v float64, style string) {
		fmt.Fprintf(&b, `<path d="M%d %.1fH%.0f" %s/>`+"\n", left, y(v), width-right, style)
	}
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %.0f %.0f" font-family="sans-serif" font-size="12" fill="#444" role="img">`+
		`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", width, height)
	text(8, 18, `font-size="14" font-weight="bold"`, p.title+" ("+p.unit+")")
	for v := 0.0; v < most; v += tick(most) {
		rule(v, `stroke="#e4e6ea"`)
		text(left-6, y(v)+4, `text-anchor="end"`, fmt.Sprintf("%.4g", v))
	}
	step := tick(last - first)
	for n := int(math.Ceil(first / step)); float64(n)*step <= last; n++ {
		text(x(float64(n)*step), height-10, `text-anchor="middle"`, fmt.Sprintf("%.3g s", float64(n)*step))
	}
	if p.limit > 0 {
		rule(p.limit, `stroke="#c92a3f" stroke-dasharray="5 4"`)
		text(width-right, y(p.limit)-5, `text-anchor="end" fill="#c92a3f"`, "a stall above this")
	}
	legend := float64(left)
	for _, l := range p.lines {
		text(legend, 38, `font-weight="bold" fill="`+l.colour+`"`, "— "+l.name)
		legend += 34 + 8*float64(len(l.name))
		fmt.Fprintf(&b, `<polyline fill="none" stroke-width="2" stroke-linejoin="round" stroke="%s" points="`, l.colour)
		for _, point := range l.points {
			fmt.Fprintf(&b, "%.1f,%.1f ", x(point.X), y(point.Y))
		}
		b.WriteString("\"/>\n")
	}
	return b.String() + "</svg>\n"
}
