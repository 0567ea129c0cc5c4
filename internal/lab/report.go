package lab

import (
	"bytes"
	_ "embed"
	"errors"
	"html/template"
	"os"
)

//go:embed report.html
var reportTemplate string

// WriteReport writes a page that needs no other file.
func (r *Result) WriteReport(path string) error {
	type figure struct {
		Wide  template.HTML
		Small []template.HTML
	}
	var figures []figure
	for _, group := range r.plots() {
		f := figure{Wide: template.HTML(group[0].svg(960, 320))} // svg escapes its text
		for _, p := range group[1:] {
			f.Small = append(f.Small, template.HTML(p.svg(340, 220)))
		}
		figures = append(figures, f)
	}
	var page bytes.Buffer
	err := template.Must(template.New("report").Parse(reportTemplate)).Execute(&page, struct {
		*Result
		Figures []figure
	}{r, figures})
	if err != nil {
		return err
	}
	return os.WriteFile(path, page.Bytes(), 0o644)
}

// WritePlot writes the first plot of frame delay as SVG.
func (r *Result) WritePlot(path string) error {
	groups := r.plots()
	if len(groups) == 0 {
		return errors.New("this scenario has no plot")
	}
	return os.WriteFile(path, []byte(groups[0][0].svg(800, 300)), 0o644)
}
