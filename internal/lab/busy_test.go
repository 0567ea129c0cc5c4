package lab

import (
	"strings"
	"testing"
	"time"
)

func TestABusyMachineIsReportedWithTheFigures(t *testing.T) {
	for s, want := range map[strain]string{{busy: 0.6, pause: 10 * time.Millisecond}: "", {busy: 0.97}: "97% in use", {pause: time.Second}: "held up for 1s"} {
		run := &trial{}
		run.record("stall_ms", 0)
		if warning := s.warning(); warning != "" {
			run.warn(warning)
		}
		var result Result
		var table strings.Builder
		result.add("a call", []*trial{run})
		if err := result.WriteTable(&table); err != nil {
			t.Fatal(err)
		}
		if text := table.String(); !strings.Contains(text, want) || strings.Contains(text, "too busy to trust") != (want != "") {
			t.Errorf("%+v gives:\n%s", s, text)
		}
	}
}
