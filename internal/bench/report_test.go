package main

import (
	"math"
	"testing"
)

func TestJudge(t *testing.T) {
	c := benchCase{targets: []target{atLeast(goodput, 0.9, plainArms...), atMost(queueing, 40)}}
	for _, row := range []struct {
		mbps, queue float64
		missed      int
	}{{9, 40, 0}, {8.9, 40, 1}, {8.9, 41, 2}, {math.NaN(), 0, 1}} {
		r := results{
			cubic.name: {{goodput: 1}}, bbr.name: {{goodput: 2}, {goodput: 10}, {goodput: 11}},
			overCubic.name: {{goodput: row.mbps, queueing: row.queue}},
		}
		if verdict, missed := c.judge(overCubic, r); missed != row.missed {
			t.Errorf("%+v: %s", row, verdict)
		}
	}
}
