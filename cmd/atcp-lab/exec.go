package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"atcp/emulator"
	"atcp/internal/cli"
	"atcp/internal/lab"
	"atcp/tcpstate"
)

// Exit statuses that are not the command's, as env(1) has them.
const (
	labFailed     = 125
	cannotExecute = 126
	notFound      = 127
)

type execFlags struct {
	lab.Config
	path         pathFlags
	shim, policy string
	sysctls      []string
	stats        bool
}

func execCommand() *cobra.Command {
	var o execFlags
	cmd := &cobra.Command{
		Use:   "exec [flags] [-- COMMAND...]",
		Short: "Run a command, or a shell, behind an emulated path",
		Long: "Runs COMMAND on the near host and --server on the far one, as the user who called sudo.\n" +
			"The far host's addresses are in $ATCP_LAB_PEER and $ATCP_LAB_PEER6.",
		Example: `  sudo atcp-lab exec --hops 4 --link 'rate 1mbit delay 20ms 5ms loss 1%' --shim \
      --server 'iperf3 -s' -- sh -c 'iperf3 -c $ATCP_LAB_PEER'`,
		RunE: func(cmd *cobra.Command, args []string) error {
			o.Command, o.Log = args, cmd.ErrOrStderr()
			if err := o.complete(cmd.Flags().Changed("policy")); err != nil {
				return &cli.Exit{Status: labFailed, Err: err}
			}
			return o.run(cmd.Context())
		},
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return &cli.Exit{Status: labFailed, Err: err} })
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	o.path.define(cmd)
	flags.StringVar(&o.shim, "shim", "", "run the shim on `HOSTS`: both, near or far")
	flags.Lookup("shim").NoOptDefVal = "both"
	flags.StringVar(&o.policy, "policy", string(tcpstate.Adaptive), "give the shim the policy `NAME`")
	flags.StringVar(&o.Testbed.Congestion, "congestion", "", "give both hosts the congestion control `NAME`, in place of this machine's")
	flags.StringArrayVar(&o.sysctls, "sysctl", nil, "set `NAME=VALUE` in both hosts; may repeat")
	flags.StringVar(&o.Server, "server", "", "first run this shell `COMMAND` on the far host")
	flags.DurationVar(&o.ServerWait, "server-wait", 10*time.Second, "wait up to `TIME` for the server to open a port")
	flags.DurationVar(&o.Linger, "linger", 30*time.Second, "wait up to `TIME` for the command's last data to reach the server")
	flags.StringVar(&o.Pcap, "pcap", "", "write pcapng to `FILE`, from both hosts and both sides of each shim")
	flags.Uint64Var(&o.Testbed.Seed, "seed", 1, "draw the links' chances from seed `N`")
	flags.StringVar(&o.Name, "name", "", "call the lab `NAME`, in place of its process id")
	flags.BoolVar(&o.stats, "stats", false, "print the path's counts and the emulator's lateness at the end")
	return cmd
}

func (o *execFlags) complete(hasPolicy bool) (err error) {
	if o.Testbed.Hops, err = o.path.build(); err != nil {
		return err
	}
	if o.Policy, err = tcpstate.ParsePolicy(o.policy); err != nil {
		return err
	}
	var known bool
	o.Shims, known = map[string][]emulator.Side{
		"": nil, "near": {emulator.Near}, "far": {emulator.Far}, "both": {emulator.Near, emulator.Far},
	}[strings.ToLower(o.shim)]
	switch {
	case !known:
		return fmt.Errorf("--shim=%s: choose from both, near and far", o.shim)
	case hasPolicy && o.Shims == nil:
		return errors.New("--policy needs --shim")
	}
	o.Testbed.Sysctls = map[string]string{}
	for _, setting := range o.sysctls {
		name, value, ok := strings.Cut(setting, "=")
		if !ok {
			return fmt.Errorf("--sysctl %s: write NAME=VALUE", setting)
		}
		o.Testbed.Sysctls[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	own, _ := os.ReadFile("/proc/sys/net/ipv4/tcp_congestion_control") // without it, CUBIC
	o.Testbed.Congestion = cmp.Or(strings.ToLower(o.Testbed.Congestion), strings.TrimSpace(string(own)))
	o.Name = cmp.Or(o.Name, strconv.Itoa(os.Getpid()))
	if len(o.Command) == 0 {
		if o.Command = []string{cmp.Or(os.Getenv("SHELL"), "/bin/sh")}; term.IsTerminal(int(os.Stdin.Fd())) {
			fmt.Fprintf(o.Log, "atcp-lab: a shell in lab %s. The far host is $ATCP_LAB_PEER; exit ends the lab.\n", o.Name)
		}
	}
	return nil
}

func (o *execFlags) run(ctx context.Context) error {
	state, status, err := lab.Run(ctx, o.Config)
	switch start := errors.As(err, new(*lab.StartError)); {
	case start && (errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist)):
		return &cli.Exit{Status: notFound, Err: err}
	case start:
		return &cli.Exit{Status: cannotExecute, Err: err}
	case err != nil:
		return &cli.Exit{Status: labFailed, Err: err}
	}
	if o.stats {
		printStatus(o.Log, status)
	} else if status.Spoiled != "" {
		fmt.Fprintf(o.Log, "atcp-lab: the emulator fell behind, so do not trust this run's timing: %s\n", status.Spoiled)
	}
	if wait := state.Sys().(syscall.WaitStatus); wait.Signaled() {
		return &cli.Exit{Signal: wait.Signal()}
	}
	return &cli.Exit{Status: state.ExitCode()}
}
