// Command bench measures the shim beside plain CUBIC, plain BBR and kcptun, and
// checks the results against the project's targets. Run it with scripts/bench.
package main

import (
	"context"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"atcp/internal/cli"
)

type options struct {
	arms           string
	runs, parallel int
	seed           uint64
	list           bool
}

func main() {
	var o options
	root := &cobra.Command{
		Use:   "bench [PATTERN]",
		Short: "Measure the cases whose names match a regular expression, or all",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return o.run(cmd.Context(), cmd.OutOrStdout(), append(args, "")[0])
		},
	}
	flags := root.Flags()
	flags.StringVar(&o.arms, "arms", "", "run only the senders whose names match `PATTERN`")
	flags.IntVar(&o.runs, "runs", 3, "take the median of `N` runs")
	flags.IntVar(&o.parallel, "parallel", 9, "run up to `N` light trials at once")
	flags.Uint64Var(&o.seed, "seed", 1, "give the first run seed `N`")
	flags.BoolVar(&o.list, "list", false, "list the cases and stop")
	flags.BoolVar(&trace, "trace", false, "print the shim's status ten times a second")
	cli.Main(root)
}

func (o options) run(ctx context.Context, out io.Writer, pattern string) error {
	if o.runs < 1 || o.parallel < 1 {
		return fmt.Errorf("--runs and --parallel must be at least 1")
	}
	cases, err := o.choose(pattern)
	if err != nil {
		return err
	}
	if o.list {
		for _, c := range cases {
			fmt.Fprintf(out, "%-22s %s\n", c.name, c.about)
		}
		return nil
	}
	missed := 0
	for len(cases) > 0 {
		// Light cases share the machine; a heavy one has it alone.
		n := 1
		for !cases[0].heavy && n < len(cases) && !cases[n].heavy {
			n++
		}
		results, err := o.measure(ctx, cases[:n])
		if err != nil {
			return err
		}
		for i, c := range cases[:n] {
			missed += c.report(out, results[i])
		}
		cases = cases[n:]
	}
	if missed > 0 {
		return fmt.Errorf("%d targets missed", missed)
	}
	return nil
}

func (o options) choose(pattern string) ([]benchCase, error) {
	names, err := regexp.Compile(pattern)
	if err != nil {
		return nil, err
	}
	arms, err := regexp.Compile(o.arms)
	if err != nil {
		return nil, err
	}
	var chosen []benchCase
	for _, c := range slices.Concat(linkCases(), partitionCases(), sharingCases(), rangeCases(), cpuCases()) {
		c.arms = slices.DeleteFunc(slices.Clone(c.arms), func(a arm) bool { return !arms.MatchString(a.name) || !a.installed() })
		if names.MatchString(c.name) && len(c.arms) > 0 {
			chosen = append(chosen, c)
		}
	}
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no case matches %q with senders %q: --list names them", pattern, o.arms)
	}
	return chosen, nil
}

func (o options) measure(ctx context.Context, cases []benchCase) ([]results, error) {
	group, ctx := errgroup.WithContext(ctx)
	if group.SetLimit(o.parallel); cases[0].heavy {
		group.SetLimit(1)
	}
	var mu sync.Mutex
	all := make([]results, len(cases))
	for i, c := range cases {
		all[i] = results{}
		for run := range uint64(o.runs) {
			for _, a := range c.arms {
				group.Go(func() error {
					figures, err := c.measure(ctx, a, o.seed+run)
					if err != nil {
						return fmt.Errorf("%s, %s: %w", c.name, a.name, err)
					}
					mu.Lock()
					defer mu.Unlock()
					all[i][a.name] = append(all[i][a.name], figures)
					return nil
				})
			}
		}
	}
	return all, group.Wait()
}
