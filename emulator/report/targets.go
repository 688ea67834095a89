package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"atcp/emulator/scenario"
	"atcp/internal/figure"
)

// Verdict is a cell's median against one target.
type Verdict struct {
	Figure  string  `json:"figure"`
	AtLeast bool    `json:"at_least"`
	Limit   float64 `json:"limit"`
	// Result is "met", "missed", or "no baseline" if an arm that the limit is a multiple of has no figure.
	Result string `json:"result"`
}

const (
	met        = "met"
	missed     = "missed"
	noBaseline = "no baseline"
)

func (e *Experiment) judge() {
	for _, c := range e.Cells {
		for _, t := range e.Targets {
			if slices.Contains(t.Arms, c.Arm) && (len(t.Points) == 0 || slices.Contains(t.Points, c.Point)) {
				c.Verdicts = append(c.Verdicts, e.verdict(c, t))
			}
		}
	}
}

func (e *Experiment) verdict(c *Cell, t scenario.Target) Verdict {
	v := Verdict{Figure: t.Figure, AtLeast: t.AtLeast, Limit: t.Limit, Result: missed}
	best := math.Inf(-1)
	for _, arm := range t.Of {
		i := slices.IndexFunc(e.Cells, func(other *Cell) bool { return other.Point == c.Point && other.Arm == arm })
		if i < 0 || e.Cells[i].Figures[t.Figure].N == 0 {
			v.Result = noBaseline
			return v
		}
		best = max(best, e.Cells[i].Figures[t.Figure].Median)
		v.Limit = t.Limit * best
	}
	if s := c.Figures[t.Figure]; s.N > 0 && (s.Median == v.Limit || s.Median > v.Limit == t.AtLeast) {
		v.Result = met
	}
	return v
}

func (c *Cell) verdict() string {
	var faults []string
	for _, v := range c.Verdicts {
		switch v.Result {
		case missed:
			faults = append(faults, fmt.Sprintf("MISSED %s %s", v.Figure, figure.Format(v.Limit)))
		case noBaseline:
			faults = append(faults, v.Figure+" has no baseline")
		}
	}
	if faults == nil && c.Verdicts != nil {
		return "targets met"
	}
	return strings.Join(faults, "; ")
}

// Unmet counts the targets that were missed or could not be judged.
func (r *Report) Unmet() (n int) {
	for _, e := range r.Experiments {
		for _, c := range e.Cells {
			for _, v := range c.Verdicts {
				if v.Result != met {
					n++
				}
			}
		}
	}
	return n
}
