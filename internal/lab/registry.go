package lab

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"atcp/emulator/testbed"
)

// Each lab has two files in the registry: NAME.lab, which it keeps locked, and its control socket NAME.sock.
func registry() string { return cmp.Or(os.Getenv("ATCP_LAB_DIR"), "/run/atcp-lab") }

const (
	entrySuffix  = ".lab"
	socketSuffix = ".sock"
	entryVersion = 1
)

// entry says what a lab would leave if it were killed.
type entry struct {
	Version    int        `json:"version"`
	Boot       string     `json:"boot"`
	Namespaces []identity `json:"namespaces"` // by side

	name string
	file *os.File
}

var validName = regexp.MustCompile(`^\w[\w.-]{0,39}$`)

func checkName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q cannot name a lab: use up to 40 letters, digits, dots, hyphens and underscores", name)
	}
	return nil
}

func bootID() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, the namespaces' cookies must do
	return strings.TrimSpace(string(id))
}

var errRunning = errors.New("it is running")

// lock takes a name's entry, with whatever a killed lab wrote there.
func lock(name string, flags int) (*entry, error) {
	path := filepath.Join(registry(), name+entrySuffix)
	file, err := os.OpenFile(path, os.O_RDWR|unix.O_NOFOLLOW|flags, 0o644)
	if err != nil {
		return nil, err
	}
	var opened, named unix.Stat_t
	// The holder of the lock may have removed the file meanwhile.
	if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil ||
		unix.Fstat(int(file.Fd()), &opened) != nil || unix.Lstat(path, &named) != nil || opened.Ino != named.Ino {
		return nil, errors.Join(errRunning, file.Close())
	}
	e := &entry{name: name, file: file}
	if json.NewDecoder(file).Decode(e) != nil || e.Boot != bootID() || opened.Uid != uint32(os.Geteuid()) {
		e.Namespaces = nil
	}
	return e, nil
}

func register(name string, hosts []*testbed.Host) (*entry, error) {
	if os.Mkdir(registry(), 0o755) == nil {
		_ = os.Chmod(registry(), 0o755) // whatever the umask; without it, only root finds the labs
	}
	if err := cmp.Or(checkName(name), os.MkdirAll(registry(), 0o755)); err != nil {
		return nil, err
	}
	e, err := lock(name, os.O_CREATE)
	if errors.Is(err, errRunning) {
		return nil, fmt.Errorf("a lab named %s is running: give this one another --name", name)
	}
	if err != nil {
		return nil, err
	}
	if _, err := e.evict(e.Namespaces...); err != nil {
		return nil, errors.Join(err, e.file.Close())
	}
	e.Version, e.Boot, e.Namespaces = entryVersion, bootID(), make([]identity, len(hosts))
	for side, host := range hosts {
		err = errors.Join(err, host.Do(e.Namespaces[side].read))
	}
	content, _ := json.Marshal(e) // it has only numbers and strings
	if err = errors.Join(err, e.file.Truncate(0), removeIfThere(socketPath(name))); err == nil {
		_, err = e.file.WriteAt(content, 0)
	}
	if err != nil {
		return nil, errors.Join(err, e.remove())
	}
	return e, nil
}

func socketPath(name string) string { return filepath.Join(registry(), name+socketSuffix) }

func removeIfThere(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (e *entry) remove() error {
	return errors.Join(removeIfThere(socketPath(e.name)), os.Remove(e.file.Name()), e.file.Close())
}

func names() (all []string, err error) {
	files, err := os.ReadDir(registry())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		if name, ok := strings.CutSuffix(file.Name(), entrySuffix); ok && checkName(name) == nil {
			all = append(all, name)
		}
	}
	return all, err
}

// Clean ends the processes and removes the files of labs that were killed. It tells removed of each.
func Clean(removed func(name string, processes int)) error {
	all, err := names()
	for _, name := range all {
		e, failed := lock(name, 0)
		switch {
		case errors.Is(failed, errRunning) || errors.Is(failed, fs.ErrNotExist):
			continue
		case errors.Is(failed, fs.ErrPermission):
			return errors.New("cleaning up needs root: run this with sudo")
		case failed != nil:
			err = errors.Join(err, failed)
			continue
		}
		ended, failed := e.evict(e.Namespaces...)
		if failed != nil {
			err = errors.Join(err, failed, e.file.Close())
		} else if err = errors.Join(err, e.remove()); err == nil {
			removed(name, ended)
		}
	}
	return err
}
