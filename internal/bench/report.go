package main

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
)

// benchCase is one path and workload, measured for several senders on the same seeds.
type benchCase struct {
	name, about string
	arms        []arm
	heavy       bool // needs the processors to itself
	columns     []string
	measure     func(ctx context.Context, a arm, seed uint64) (figures, error)
	targets     []target
}

// figures are one run's measurements, by column.
type figures map[string]float64

// results are each arm's runs.
type results map[string][]figures

// target is a bar that every adaptive arm's median must clear.
type target struct {
	column  string
	atLeast bool
	// limit is absolute, or a multiple of the highest among the arms in of.
	limit float64
	of    []arm
}

func atLeast(column string, limit float64, of ...arm) target { return target{column, true, limit, of} }
func atMost(column string, limit float64, of ...arm) target  { return target{column, false, limit, of} }

// values returns an arm's measurements of a column, in ascending order.
func (r results) values(a arm, column string) []float64 {
	var values []float64
	for _, run := range r[a.name] {
		if v, ok := run[column]; ok {
			values = append(values, v)
		}
	}
	slices.Sort(values)
	return values
}

// quantile takes sorted values, and is NaN for none.
func quantile(sorted []float64, q float64) float64 {
	if len(sorted) == 0 {
		return math.NaN()
	}
	at := q * float64(len(sorted)-1)
	return (sorted[int(math.Floor(at))] + sorted[int(math.Ceil(at))]) / 2
}

func short(v float64) string {
	if math.Abs(v) >= 1000 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'g', 3, 64)
}

// report prints the medians, with the first column's range, and returns how many targets were missed.
func (c benchCase) report(out io.Writer, r results) (missed int) {
	fmt.Fprintf(out, "\n%s: %s\n", c.name, c.about)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "  sender\t%s\tverdict\n", strings.Join(c.columns, "\t"))
	for _, a := range c.arms {
		fmt.Fprintf(w, "  %s", a.name)
		for i, column := range c.columns {
			switch values := r.values(a, column); {
			case len(values) == 0:
				fmt.Fprint(w, "\t-")
			case i == 0 && len(values) > 1:
				fmt.Fprintf(w, "\t%s (%s to %s)", short(quantile(values, 0.5)), short(values[0]), short(values[len(values)-1]))
			default:
				fmt.Fprintf(w, "\t%s", short(quantile(values, 0.5)))
			}
		}
		verdict, n := c.judge(a, r)
		fmt.Fprintf(w, "\t%s\n", verdict)
		missed += n
	}
	_ = w.Flush() // nobody is reading
	return missed
}

func (c benchCase) judge(a arm, r results) (verdict string, missed int) {
	if !a.judged() || len(c.targets) == 0 {
		return "", 0
	}
	var notes []string
	for _, t := range c.targets {
		limit, sign := t.limit, 1.0
		if !t.atLeast {
			sign = -1
		}
		if t.of != nil {
			best := math.Inf(-1)
			for _, rival := range t.of {
				if rival.name == ownPlain.name {
					rival.name = a.Congestion
				}
				best = math.Max(best, quantile(r.values(rival, t.column), 0.5))
			}
			limit *= best
		}
		switch got := quantile(r.values(a, t.column), 0.5); {
		case math.IsNaN(limit):
			notes = append(notes, t.column+" has no baseline")
		case !(sign*got >= sign*limit):
			notes = append(notes, fmt.Sprintf("MISSED %s %s", t.column, short(limit)))
			missed++
		}
	}
	if notes == nil {
		return "met", 0
	}
	return strings.Join(notes, "; "), missed
}
