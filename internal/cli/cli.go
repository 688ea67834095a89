// Package cli is what the commands share: signals, errors and exit codes.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// Main runs root with a context that a signal ends. An error is printed as one line.
func Main(root *cobra.Command) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	root.SilenceErrors, root.SilenceUsage = true, true
	err := root.ExecuteContext(ctx)
	stop()
	switch {
	case errors.Is(err, context.Canceled):
		fmt.Fprintf(os.Stderr, "%s: interrupted\n", root.Name())
		os.Exit(130)
	case err != nil:
		fmt.Fprintf(os.Stderr, "%s: %s\n", root.Name(), strings.Join(strings.Fields(err.Error()), " "))
		os.Exit(1)
	}
}
