package main

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"atcp/shim"
	"atcp/tcpstate"
)

func runCommand() *cobra.Command {
	var (
		config    shim.Config
		to, ports []string
		policy    string
	)
	cmd := &cobra.Command{
		Use:     "run --interface NAME",
		Short:   "Protect the TCP connections that start on an interface from now on",
		Example: "  sudo atcp run --interface wlan0 --to 10.42.0.0/16",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if len(config.Interfaces) == 0 {
				return errors.New("name an interface with --interface: `ip link` lists them")
			}
			if config.Policy, err = tcpstate.ParsePolicy(policy); err != nil {
				return err
			}
			if config.To, err = parseEach(to, parsePrefix); err != nil {
				return err
			}
			if config.Ports, err = parseEach(ports, parsePort); err != nil {
				return err
			}
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(10) // packets allocate nothing, so collections are rare and headroom is waste
			}
			daemon, err := shim.Attach(config)
			if err != nil {
				return err
			}
			cmd.PrintErrf("atcp: attached to %s with policy %s\n", strings.Join(config.Interfaces, ", "), config.Policy)
			return daemon.Run(cmd.Context())
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVarP(&config.Interfaces, "interface", "i", nil, "attach to the interface `NAME`; may repeat")
	flags.StringArrayVar(&to, "to", nil, "take only connections whose remote address is in `PREFIX`; may repeat")
	flags.StringArrayVar(&ports, "port", nil, "take only connections with port `N` at either end; may repeat")
	flags.StringVar(&policy, "policy", string(tcpstate.Adaptive), "the rules to follow: `NAME` is adaptive or paper")
	flags.BoolVar(&config.NoOffload, "no-offload", false, "use no TUN offloads, for kernels where they are broken")
	return cmd
}

// parseEach parses a repeated flag whose values may also be lists with commas.
func parseEach[T netip.Prefix | uint16](values []string, parse func(string) (T, error)) ([]T, error) {
	var parsed []T
	for _, list := range values {
		for text := range strings.SplitSeq(list, ",") {
			v, err := parse(strings.TrimSpace(text))
			if err != nil {
				return nil, err
			}
			parsed = append(parsed, v)
		}
	}
	return parsed, nil
}

func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("--to %q is not an address or a prefix such as 10.42.0.0/16", text)
	}
	return prefix.Masked(), nil
}

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("--port %q is not a number from 1 to 65535", text)
	}
	return uint16(port), nil
}
