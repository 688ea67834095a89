package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/spf13/cobra"
)

// drawing returns the scenario with some number. It is the same each time.
type drawing func(number uint64) (name, text string)

// drawCommand writes scenarios that nobody has tuned for.
func drawCommand(name, short string, draw drawing) *cobra.Command {
	return &cobra.Command{
		Use: name + " DIR FIRST COUNT", Short: short, Args: cobra.ExactArgs(3),
		RunE: func(_ *cobra.Command, args []string) error {
			first, err := strconv.ParseUint(args[1], 10, 32)
			if err != nil {
				return fmt.Errorf("the first number: %w", err)
			}
			count, err := strconv.ParseUint(args[2], 10, 16)
			if err != nil {
				return fmt.Errorf("the count: %w", err)
			}
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for n := first; n < first+count; n++ {
				name, text := draw(n)
				if err := os.WriteFile(filepath.Join(args[0], fmt.Sprintf("%s-%d.toml", name, n)), []byte(text), 0o644); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

// dice draw evenly on a logarithmic scale.
type dice struct{ *rand.Rand }

func (d dice) between(least, most float64) float64 {
	return least * math.Pow(most/least, d.Float64())
}

func (d dice) span(least, most time.Duration) time.Duration {
	return time.Duration(d.between(float64(least), float64(most)))
}

// packetTime is how long a full packet takes at a rate in bits a second.
func packetTime(rate float64) time.Duration {
	return time.Duration(1500 * 8 / rate * float64(time.Second))
}

func micros(d time.Duration) string { return fmt.Sprintf("%dus", d.Microseconds()) }

func millis(d time.Duration) string { return fmt.Sprintf("%dms", d.Milliseconds()) }
