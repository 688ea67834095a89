package main

import (
	"testing"

	"atcp/emulator/scenario"
)

func TestEachNumberDrawsItsOwnValidPath(t *testing.T) {
	seen := map[string]bool{}
	for number := range uint64(500) {
		text := drawPath(number).scenario()
		if _, err := scenario.Parse("path.toml", []byte(text)); err != nil {
			t.Fatalf("%v, in\n%s", err, text)
		}
		if seen[text] || text != drawPath(number).scenario() {
			t.Fatalf("path %d repeats another, or changes from draw to draw", number)
		}
		seen[text] = true
	}
}
