package main

import (
	"testing"

	"atcp/emulator/scenario"
)

func TestEachNumberDrawsItsOwnValidScenario(t *testing.T) {
	for _, draw := range []drawing{pathScenario, caseScenario} {
		seen := map[string]bool{}
		for number := range uint64(500) {
			name, text := draw(number)
			if _, err := scenario.Parse(name+".toml", []byte(text)); err != nil {
				t.Fatalf("%v, in\n%s", err, text)
			}
			if _, again := draw(number); seen[text] || text != again {
				t.Fatalf("%s-%d repeats another, or changes from draw to draw", name, number)
			}
			seen[text] = true
		}
	}
}
