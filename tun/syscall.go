package tun

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// These calls never block, so they skip the scheduler's hand-over, which would
// otherwise move the packet loop between threads.

func read(fd int, buf []byte) (int, unix.Errno) {
	n, _, err := unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(&buf[0])), uintptr(len(buf)))
	return int(n), err
}

func writev(fd int, iovecs *[2]unix.Iovec, header, body []byte) unix.Errno {
	for i, part := range [2][]byte{header, body} {
		iovecs[i].Base = unsafe.SliceData(part)
		iovecs[i].SetLen(len(part))
	}
	_, _, err := unix.RawSyscall(unix.SYS_WRITEV, uintptr(fd), uintptr(unsafe.Pointer(iovecs)), uintptr(len(iovecs)))
	return err
}
