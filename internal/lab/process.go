package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"atcp/emulator"
	"atcp/internal/caller"
	"atcp/internal/cli"
)

// command prepares a program to run as the caller, with the lab's variables.
func (l *Lab) command(argv ...string) *exec.Cmd {
	credential, env := caller.Identity()
	near, far := l.bed.Near, l.bed.Far
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(slices.Concat(os.Environ(), env), "ATCP_LAB="+l.config.Name,
		"ATCP_LAB_PEER="+far.Addr4.String(), "ATCP_LAB_PEER6="+far.Addr6.String(),
		"ATCP_LAB_NEAR="+near.Addr4.String(), "ATCP_LAB_NEAR6="+near.Addr6.String())
	// The machine's proxy is out of reach, and programs would ask it for the peer.
	for _, name := range []string{"no_proxy", "NO_PROXY"} {
		direct := fmt.Sprintf("%v,%v,%v,%v,%s", far.Addr4, far.Addr6, near.Addr4, near.Addr6, os.Getenv(name))
		if os.Getenv(name) != "*" {
			cmd.Env = append(cmd.Env, name+"="+strings.TrimSuffix(direct, ","))
		}
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: credential}
	return cmd
}

const pollEvery = 10 * time.Millisecond

// startServer starts the server, if there is one, and waits until it listens.
func (l *Lab) startServer(ctx context.Context) error {
	if l.config.Server == "" {
		return nil
	}
	cmd := l.command("/bin/sh", "-c", l.config.Server)
	// Standard output is the command's alone, and so is the terminal's Ctrl-C.
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr.Setsid = os.Stderr, os.Stderr, true
	if err := l.bed.Far.Start(cmd); err != nil {
		return fmt.Errorf("start the server: %w", err)
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for deadline := time.Now().Add(l.config.ServerWait); time.Now().Before(deadline); {
		if up, err := listening(l.bed.Far); up || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-ended: // with no error, it has gone into the background
			if err != nil {
				return fmt.Errorf("the server ended before it listened: %w", err)
			}
		case <-time.After(pollEvery):
		}
	}
	if l.config.ServerWait > 0 {
		fmt.Fprintf(l.config.Log, "atcp-lab: the server has opened no port in %v; going on\n", l.config.ServerWait)
	}
	return nil
}

// StartError says that the command could not be started.
type StartError struct{ Err error }

func (e *StartError) Error() string { return e.Err.Error() }
func (e *StartError) Unwrap() error { return e.Err }

var forwarded = []os.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM}

func (l *Lab) runCommand(ctx context.Context) (*os.ProcessState, error) {
	signals := make(chan os.Signal, 16)
	signal.Notify(signals, cli.Heeded(forwarded)...)
	l.later(func() error { signal.Stop(signals); return nil })
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	cmd := l.command(l.config.Command...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	// On a terminal the command stays in our process group, so that it may read
	// there and job control works. Elsewhere its own group gets each signal once.
	terminal, err := os.Open("/dev/tty")
	if cmd.SysProcAttr.Setpgid = err != nil; err == nil {
		defer terminal.Close()
	}
	if err := l.bed.Near.Start(cmd); err != nil {
		return nil, &StartError{err}
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case s := <-signals:
			forward(cmd.Process, s.(syscall.Signal), terminal)
		case err := <-ended:
			if err != nil && !errors.As(err, new(*exec.ExitError)) {
				return nil, err
			}
			if _, err = l.entry.evict(l.entry.Namespaces[emulator.Near]); err == nil && cmd.ProcessState.Exited() {
				err = l.linger(signals)
			}
			return cmd.ProcessState, err
		}
	}
}

// forward passes a signal on. It fails only if the command has just ended.
func forward(to *os.Process, s syscall.Signal, terminal *os.File) {
	if terminal == nil {
		_ = unix.Kill(-to.Pid, s)
		return
	}
	front, _ := unix.IoctlGetUint32(int(terminal.Fd()), unix.TIOCGPGRP)
	if typed := (s == unix.SIGINT || s == unix.SIGQUIT) && int(front) == unix.Getpgrp(); !typed {
		_ = to.Signal(s)
	}
}

// linger keeps the path up for what the command wrote just before it ended.
func (l *Lab) linger(signals <-chan os.Signal) error {
	const serverGrace = 50 * time.Millisecond
	for deadline := time.Now().Add(l.config.Linger); l.config.Server != "" && l.config.Linger > 0; {
		unsent, err := sending(l.bed.Near)
		stats, failed := l.bed.Stats(emulator.Near)
		switch {
		case err != nil || failed != nil:
			return errors.Join(err, failed)
		case !unsent && stats.UnderWay() <= 0:
			time.Sleep(serverGrace)
			return nil
		case time.Now().After(deadline):
			fmt.Fprintf(l.config.Log, "atcp-lab: the command's last data had not crossed after %v; --linger waits longer\n", l.config.Linger)
			return nil
		}
		select {
		case <-signals:
			return nil
		case <-time.After(5 * pollEvery):
		}
	}
	return nil
}
