package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"atcp/shim"
)

func statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "List the flows of the daemons in this network namespace",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			daemons, err := shim.Query()
			if err != nil {
				return err
			}
			if !asJSON {
				return printStatus(cmd.OutOrStdout(), daemons)
			}
			out := json.NewEncoder(cmd.OutOrStdout())
			out.SetIndent("", "  ")
			return out.Encode(struct {
				Version int           `json:"version"`
				Daemons []shim.Status `json:"daemons"`
			}{shim.StatusVersion, daemons})
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printStatus(out io.Writer, daemons []shim.Status) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, d := range daemons {
		c := d.Counters
		fmt.Fprintf(w, "%s: policy %s, pid %d, flows: %d open, %d in all\n",
			strings.Join(d.Interfaces, ", "), d.Policy, d.PID, len(d.Flows), c.Flows)
		if len(d.Flows) > 0 {
			fmt.Fprintln(w, "LOCAL\tREMOTE\tSTATE\tREASON\tRTT\tWINDOW\tREPAIRS\tFROZEN")
		}
		for _, f := range d.Flows {
			window := "kernel's"
			if f.Window > 0 {
				window = fmt.Sprintf("%.1f kB", float64(f.Window)/1000)
			}
			fmt.Fprintf(w, "%v\t%v\t%s\t%s\t%.1f ms\t%s\t%d\t%.1f s\n",
				f.Local, f.Remote, f.State, f.Reason, f.RTT*1000, window, f.Repairs, f.Frozen)
		}
		fmt.Fprintf(w, "packets passed untouched: %d untracked, %d fragments, %d malformed, %d with the table full\n",
			c.Untracked, c.Fragments, c.Malformed, c.TableFull)
		for _, why := range slices.Sorted(maps.Keys(c.Released)) {
			fmt.Fprintf(w, "flows left to plain TCP (%s): %d\n", why, c.Released[why])
		}
	}
	return w.Flush()
}
