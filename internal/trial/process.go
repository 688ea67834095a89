package trial

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"atcp/emulator/testbed"
)

// Process is a running `atcp run`.
type Process struct {
	cmd *exec.Cmd
	log *bufio.Reader
}

// StartDaemon starts the atcp command at path on a host, and waits until it is attached.
func StartDaemon(host *testbed.Host, path string, flags ...string) (*Process, error) {
	p := &Process{cmd: exec.Command(path, append([]string{"run"}, flags...)...)}
	log, err := p.cmd.StderrPipe()
	if err != nil {
		return nil, err
	}
	if err := host.Start(p.cmd); err != nil {
		return nil, err
	}
	p.log = bufio.NewReader(log)
	if line, _ := p.log.ReadString('\n'); !strings.Contains(line, "attached") {
		return nil, errors.Join(errors.New(strings.TrimSpace(line)), p.Stop(os.Kill))
	}
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stop sends a signal and waits for the end. Only an unclean end is an error, and not after os.Kill.
func (p *Process) Stop(signal os.Signal) error {
	if p.cmd.ProcessState != nil {
		return nil
	}
	_ = p.cmd.Process.Signal(signal) // Wait tells if it had already ended
	last, _ := io.ReadAll(p.log)
	if err := p.cmd.Wait(); err != nil && (signal != os.Kill || p.cmd.ProcessState.Exited()) {
		return fmt.Errorf("atcp run: %w: %s", err, last)
	}
	return nil
}
