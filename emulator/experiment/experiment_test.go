package experiment

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"atcp/emulator/scenario"
	"atcp/emulator/testbed"
	"atcp/tcpstate"
)

func builtin(t *testing.T, pattern string) []*scenario.Scenario {
	all, err := scenario.Builtin(pattern)
	if err != nil || all == nil {
		t.Fatalf("%s: %v", pattern, err)
	}
	return all
}

func plan(t *testing.T, pattern string, o Options) []*job {
	o.Warn = func(string) {}
	jobs, err := o.plan(builtin(t, pattern))
	if err != nil {
		t.Fatal(err)
	}
	return jobs
}

func TestShardsSplitTheTrialsAndKeepArmsTogether(t *testing.T) {
	shardOf, groups := map[string]int{}, map[string]int{}
	for shard := 1; shard <= 5; shard++ {
		for _, j := range plan(t, "paper-fig1[38]", Options{Runs: 3, Shard: shard, Shards: 5}) {
			group := fmt.Sprint(j.scenario.Name, j.index, j.seed)
			if shardOf[j.file("")] != 0 || groups[group] != 0 && groups[group] != shard {
				t.Errorf("%v is in two shards, or apart from its baselines", j)
			}
			shardOf[j.file("")], groups[group] = shard, shard
		}
	}
	if want := (5 + 2) * 5 * 3; len(shardOf) != want {
		t.Errorf("%d trials, want %d", len(shardOf), want)
	}
}

func TestBounds(t *testing.T) {
	for _, c := range []struct {
		name, point, arm string
		mbps             float64
	}{
		{"bench-loss", "20%", "cubic", 10 * 1448.0 / 1500 * 0.8},
		{"bench-policer", "0%, 1", "cubic", 4 * 1448.0 / 1500},
		{"paper-fig8", "10ms", "reno-2001", 0.032 * 100 / 140 * math.Pow(1-1e-5, 4*8*140)},
	} {
		j := plan(t, c.name, Options{Runs: 1, Points: []string{c.point}, Arms: []string{c.arm}})[0]
		if got, known := j.bound(); !known || math.Abs(got*8/1e6/c.mbps-1) > 1e-6 {
			t.Errorf("%+v: %v", c, got*8/1e6)
		}
	}
	if _, known := plan(t, "bench-step", Options{})[0].bound(); known {
		t.Error("a path whose rate changes has no one bound")
	}
}

func TestPoolTakesLessAfterASpoiledTrial(t *testing.T) {
	p := &pool{Options: Options{Warn: func(string) {}}, pending: plan(t, "bench-loss", Options{Arms: []string{"bbr"}}), budget: 0.5, descriptor: 1e4}
	fill := func() int {
		for j := p.next(); j != nil; j = p.next() {
			p.start(j)
		}
		return len(p.running)
	}
	for _, j := range p.pending {
		j.load = 0.1
	}
	if n := fill(); n != 5 {
		t.Fatalf("%d run at once", n)
	}
	spoiled := p.running[0]
	for attempt := 1; attempt <= maxAttempts; attempt++ {
		if err := p.ended(outcome{job: spoiled, record: &Record{Spoiled: "late"}}); err != nil || fill() != 4 {
			t.Fatalf("%d run after a spoiled one: %v", len(p.running), err)
		}
		if saved := len(p.records) == 1; saved != (attempt == maxAttempts) {
			t.Errorf("after attempt %d, %d results", attempt, len(p.records))
		}
	}
	if p.passed(recoveryTime); fill() < 6 || p.budget > fullBudget() {
		t.Errorf("later, %d run on a budget of %.2f", len(p.running), p.budget)
	}
}

func TestWhatSpoils(t *testing.T) {
	const ms = time.Millisecond
	for timing, want := range map[testbed.Timing]string{
		{Tolerance: 4 * ms, Packets: 1000, Late: 10, Worst: 90 * ms}: "",
		{Tolerance: 4 * ms, Packets: 1000, Late: 11}:                 "1.1% of packets",
		{Tolerance: 4 * ms, Packets: 1000, Worst: 101 * ms}:          "101ms late",
		{Packets: 1000, RingDrops: 1}:                                "dropped",
	} {
		if got := timing.Spoiled(); !strings.Contains(got, want) || got != "" && want == "" {
			t.Errorf("%+v: %q", timing, got)
		}
	}
}

func TestSpansCoverTheTrace(t *testing.T) {
	got := spans([]tcpstate.Transition{{At: 1e9, To: tcpstate.Loss}, {At: 3e9, To: tcpstate.Disconnected}, {At: 9e9, To: tcpstate.Normal}}, 2e9, 5e9)
	if want := "[{2 3 loss } {3 5 disconnected }]"; fmt.Sprint(got) != want {
		t.Errorf("%v, want %s", got, want)
	}
}

func stored(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/version1.trial.json")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// TestVersion1 guards stored results: every value in the sample must survive a load.
func TestVersion1(t *testing.T) {
	r, err := ParseRecord("r", stored(t))
	if err != nil {
		t.Fatal(err)
	}
	again, _ := json.Marshal(r)
	var was, is map[string]json.RawMessage
	if err := errors.Join(json.Unmarshal(stored(t), &was), json.Unmarshal(again, &is)); err != nil {
		t.Fatal(err)
	}
	for key, value := range was {
		if !bytes.Equal(value, is[key]) {
			t.Errorf("%s was %.200s, and is %.200s", key, value, is[key])
		}
	}
	for text, want := range map[string]string{`{"version": 2, "arm": []}`: "upgrade", `{"version": 1, "ar`: "not a whole result", "{}": "missing"} {
		if _, err := ParseRecord("r", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", text, err, want)
		}
	}
}
