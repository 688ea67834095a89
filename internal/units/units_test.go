package units

import (
	"testing"
	"time"
)

func TestUnits(t *testing.T) {
	duration := func(text string) (int64, error) { d, err := Duration(text); return int64(d), err }
	for _, c := range []struct {
		parse func(string) (int64, error)
		good  map[string]int64
		bad   []string
	}{
		{duration, map[string]int64{"0": 0, "1.5 MIN": 90e9, "20µs": 2e4, "1e3ms": 1e9}, []string{"20", "5m", "-1s", "1e99h", "s", "nan s"}},
		{Rate, map[string]int64{"9600": 9600, "1Mbps": 8e6, "2kibit": 2048}, []string{"1mb", "2tbit", "1 000"}},
		{Size, map[string]int64{"1MB": 1e6, "1 MiB": 1 << 20, "77": 77}, []string{"1mbit", "0.2", ""}},
	} {
		for text, want := range c.good {
			if got, err := c.parse(text); got != want || err != nil {
				t.Errorf("%q: %d, %v", text, got, err)
			}
		}
		for _, text := range c.bad {
			if got, err := c.parse(text); err == nil {
				t.Errorf("%q was read as %d", text, got)
			}
		}
	}
}

func FuzzDuration(f *testing.F) {
	f.Add("1.25ms")
	f.Fuzz(func(t *testing.T, text string) {
		d, err := TCDuration(text)
		if again, failed := Duration(FormatDuration(d)); err == nil && (failed != nil || again != d || d < 0 || d > 7*24*time.Hour) {
			t.Fatalf("%q gave %v, and then %v, %v", text, d, again, failed)
		}
	})
}
