package lab

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"io"
	"os"
	"time"

	"confucius-gw/internal/lab/testbed"
	"confucius-gw/internal/lab/traffic"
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

// Demo loads one page against one stream on three schedulers side by side.
func Demo(ctx context.Context, progress io.Writer) (*Result, error) {
	fmt.Fprintln(progress, "A 60 fps video stream runs on a 20 Mbit/s line, and then a 2 MB page loads over 20 connections.")
	fmt.Fprint(progress, "Running three schedulers side by side, in real time")
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	var result *Result
	done := make(chan error)
	go func() {
		var err error
		result, err = pageScenarios[0].Run(ctx, Params{
			Parallel: 3, Systems: []testbed.System{"fifo", "fq", "confucius"}, Controllers: []traffic.Controller{traffic.Copa},
		})
		done <- err
	}()
	for {
		select {
		case <-ticker.C:
			fmt.Fprint(progress, ".")
		case err := <-done:
			fmt.Fprint(progress, "\n\n")
			return result, err
		}
	}
}
