package shim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"atcp/internal/packet"
	"atcp/tcpstate"
)

// socketTable asks the kernel about its own end of a flow (sock_diag(7)).
type socketTable struct{ fd int }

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
	diagMessageLen  = 72 // struct inet_diag_msg
	diagStateAt     = 1
	diagInterfaceAt = 40
	stateListen     = 10
)

var errNoSocket = errors.New("no such socket")

func openSocketTable() (*socketTable, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil, fmt.Errorf("this kernel lacks CONFIG_SOCK_DIAG: %w", err)
	}
	return &socketTable{fd}, nil
}

func (t *socketTable) Close() error { return unix.Close(t.fd) }

// query takes any socket that it cannot read for an ordinary, live one.
func (t *socketTable) query(key packet.Key, iface int) tcpstate.Socket {
	reply, err := t.lookup(key, iface)
	if errors.Is(err, errNoSocket) {
		return tcpstate.Gone
	}
	if err == nil {
		attrs, _ := nl.ParseRouteAttr(reply[diagMessageLen:])
		for _, a := range attrs {
			if a.Attr.Type == diagCongestion && bytes.HasPrefix(a.Value, []byte("bbr")) {
				return tcpstate.RateBased
			}
		}
	}
	return tcpstate.LossBased
}

// boundTo reports whether the socket uses that interface whatever the routes say.
func (t *socketTable) boundTo(key packet.Key, iface int) bool {
	reply, err := t.lookup(key, iface)
	return err == nil && int(binary.NativeEndian.Uint32(reply[diagInterfaceAt:])) == iface
}

func (t *socketTable) lookup(key packet.Key, iface int) ([]byte, error) {
	req := diagRequest{
		Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, Extensions: 1 << (diagCongestion - 1),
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
		return nil, errNoSocket
	}
	return reply, nil
}
