// Package sockdiag asks the kernel about its own end of a connection (sock_diag(7)).
package sockdiag

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"atcp/internal/packet"
)

// Table is the sockets of one namespace.
type Table struct{ fd int }

// diagRequest is a netlink header and a struct inet_diag_req_v2.
type diagRequest struct {
	Header                          unix.NlMsghdr
	Family, Protocol, Extensions, _ uint8
	States                          uint32
	LocalPort, RemotePort           [2]byte
	Local, Remote                   [16]byte
	Interface                       uint32
	Cookie                          uint64
}

const (
	diagCongestion  = 4  // INET_DIAG_CONG
	diagVegas       = 3  // INET_DIAG_VEGASINFO, which also asks for the next
	diagBBR         = 16 // INET_DIAG_BBRINFO
	bbrLeastRTTAt   = 8  // in struct tcp_bbr_info
	diagMessageLen  = 72 // struct inet_diag_msg
	diagStateAt     = 1
	diagInterfaceAt = 40
	diagInodeAt     = 68
	stateListen     = 10
)

// ErrNoSocket means that the kernel has no such connection.
var ErrNoSocket = errors.New("no such socket")

// ErrUnsupported means that the kernel cannot be asked.
var ErrUnsupported = errors.New("this kernel lacks CONFIG_INET_DIAG")

// Open opens the calling thread's namespace. If the kernel cannot be asked, each Lookup says so.
func Open() (*Table, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return &Table{-1}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("open a sock_diag socket: %w", err)
	}
	// A lookup fails alike for an absent socket and an absent module, but a listing does not.
	if _, err := netlink.SocketDiagTCP(unix.AF_INET); errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) {
		return &Table{-1}, unix.Close(fd)
	}
	return &Table{fd}, nil
}

// Supported reports whether the kernel can be asked.
func (t *Table) Supported() bool { return t.fd >= 0 }

// Close closes the table.
func (t *Table) Close() error {
	if !t.Supported() {
		return nil
	}
	return unix.Close(t.fd)
}

// Socket is what the kernel says about a connection.
type Socket struct {
	Congestion string
	BoundTo    int           // an interface's index, or zero
	Orphan     bool          // its program has closed it
	LeastRTT   time.Duration // BBR's, or zero
}

// Lookup finds a connection that uses an interface.
func (t *Table) Lookup(key packet.Key, iface int) (Socket, error) {
	reply, err := t.ask(key, iface)
	if err != nil {
		return Socket{}, err
	}
	field := func(at int) uint32 { return binary.NativeEndian.Uint32(reply[at:]) }
	socket := Socket{BoundTo: int(field(diagInterfaceAt)), Orphan: field(diagInodeAt) == 0}
	attrs, _ := nl.ParseRouteAttr(reply[diagMessageLen:])
	for _, a := range attrs {
		switch {
		case a.Attr.Type == diagCongestion:
			socket.Congestion = unix.ByteSliceToString(a.Value)
		case a.Attr.Type == diagBBR && len(a.Value) >= bbrLeastRTTAt+4:
			socket.LeastRTT = time.Duration(binary.NativeEndian.Uint32(a.Value[bbrLeastRTTAt:])) * time.Microsecond
		}
	}
	return socket, nil
}

func (t *Table) ask(key packet.Key, iface int) ([]byte, error) {
	if !t.Supported() {
		return nil, ErrUnsupported
	}
	req := diagRequest{
		Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, Extensions: 1<<(diagCongestion-1) | 1<<(diagVegas-1),
		States: ^uint32(0), Interface: uint32(iface), Cookie: ^uint64(0),
	}
	req.Header = unix.NlMsghdr{Len: uint32(binary.Size(req)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	if key.Local.Addr().Is4() {
		req.Family = unix.AF_INET
	}
	copy(req.Local[:], key.Local.Addr().AsSlice())
	copy(req.Remote[:], key.Remote.Addr().AsSlice())
	binary.BigEndian.PutUint16(req.LocalPort[:], key.Local.Port())
	binary.BigEndian.PutUint16(req.RemotePort[:], key.Remote.Port())
	buf, err := binary.Append(make([]byte, 0, 1024), binary.NativeEndian, req)
	if err != nil {
		return nil, err
	}
	// The kernel answers before the write returns.
	if _, err := unix.Write(t.fd, buf); err != nil {
		return nil, err
	}
	n, err := unix.Read(t.fd, buf[:cap(buf)])
	if err != nil {
		return nil, err
	}
	messages, err := syscall.ParseNetlinkMessage(buf[:n])
	if err != nil || len(messages) == 0 {
		return nil, errors.Join(err, unix.EPROTO)
	}
	reply := messages[0].Data
	if messages[0].Header.Type == unix.NLMSG_ERROR || len(reply) < diagMessageLen || reply[diagStateAt] == stateListen {
		return nil, ErrNoSocket
	}
	return reply, nil
}
