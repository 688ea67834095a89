package wait

import (
	"errors"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// parker sleeps in Go's own poller, with a timerfd for precision. It costs more
// system calls than ppoll but no thread, which matters to hundreds of loops.
type parker struct {
	epoll *os.File
	raw   syscall.RawConn
	timer int
	armed time.Duration
}

func newParker(fds []int) (*parker, error) {
	timer, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	if err != nil {
		return nil, err
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(timer))
	}
	errs := []error{unix.SetNonblock(epoll, true)} // or Go would not poll it
	for _, fd := range append(fds, timer) {
		errs = append(errs, unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN}))
	}
	p := &parker{epoll: os.NewFile(uintptr(epoll), "epoll"), timer: timer, armed: Forever}
	p.raw, err = p.epoll.SyscallConn()
	if err = errors.Join(append(errs, err)...); err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func (p *parker) sleep(l *Loop, deadline time.Duration) (err error) {
	failed := p.raw.Read(func(uintptr) (done bool) {
		var ready int
		ready, err = unix.Ppoll(l.fds, &unix.Timespec{}, nil)
		left := deadline - l.Now()
		if ready != 0 || err != nil || left <= 0 {
			return true
		}
		if deadline != p.armed && deadline != Forever {
			p.armed = deadline
			err = unix.TimerfdSettime(p.timer, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(left))}, nil)
		}
		return err != nil
	})
	return errors.Join(err, failed)
}

func (p *parker) close() error { return errors.Join(p.epoll.Close(), unix.Close(p.timer)) }
