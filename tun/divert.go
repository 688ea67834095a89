package tun

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Filter narrows which connections are diverted. An empty list accepts all.
type Filter struct {
	Prefixes []netip.Prefix // the remote address lies in one of these
	Ports    []uint16       // and either port is one of these
}

// Port is the shim's place in one interface.
type Port struct {
	Name  string
	Index int
	// Kernel reads what the kernel sends, and writes what it is to receive.
	Kernel *Device
	// Wire reads what arrives, and writes what is to leave.
	Wire *Device
}

// Diverter sends the packets of new TCP connections to Ports. All others stay in the kernel.
type Diverter struct {
	flows, counters *ebpf.Map
	prefixes, ports *ebpf.Map // nil if the filter has none
	captures        []io.Closer
	rest            []io.Closer
}

// NewDiverter prepares to divert up to maxFlows connections at a time.
func NewDiverter(filter Filter, maxFlows int) (*Diverter, error) {
	d := &Diverter{}
	if err := d.makeMaps(filter, maxFlows); err != nil {
		return nil, errors.Join(explain(err), d.Close())
	}
	return d, nil
}

// Attach starts diverting on an interface of the calling thread's namespace.
func (d *Diverter) Attach(name string, offload bool) (*Port, error) {
	iface, linkLen, err := findInterface(name)
	if err != nil {
		return nil, err
	}
	port := &Port{Name: name, Index: iface}
	// The names are fixed by the interface, so a second daemon finds them taken.
	if port.Kernel, err = d.open(fmt.Sprintf("atcp%dk", iface), offload); err == nil {
		port.Wire, err = d.open(fmt.Sprintf("atcp%dw", iface), offload)
	}
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("%s already has an atcp daemon: stop that one first", name)
	}
	if err != nil {
		return nil, explain(err)
	}
	// The way back must exist before anything is taken.
	for _, hook := range []struct {
		owner  *[]io.Closer
		device int
		side   ebpf.AttachType
		insns  asm.Instructions
	}{
		{&d.rest, port.Kernel.index, ebpf.AttachTCXIngress, d.injectProgram(inbound, linkLen, iface)},
		{&d.rest, port.Wire.index, ebpf.AttachTCXIngress, d.injectProgram(outbound, linkLen, iface)},
		{&d.captures, iface, ebpf.AttachTCXIngress, d.captureProgram(inbound, linkLen, port.Wire.index)},
		{&d.captures, iface, ebpf.AttachTCXEgress, d.captureProgram(outbound, linkLen, port.Kernel.index)},
	} {
		attached, err := attach(hook.device, hook.side, hook.insns)
		if err != nil {
			return nil, explain(fmt.Errorf("attach to %s: %w", name, err))
		}
		*hook.owner = append(*hook.owner, attached)
	}
	return port, nil
}

// Close stops diverting and removes the devices.
func (d *Diverter) Close() error {
	var errs []error
	for _, c := range slices.Concat(d.captures, d.rest) {
		errs = append(errs, c.Close())
	}
	d.captures, d.rest = nil, nil
	return errors.Join(errs...)
}

func (d *Diverter) open(name string, offload bool) (*Device, error) {
	dev, err := Open(name, offload)
	if err == nil {
		d.rest = append(d.rest, dev)
	}
	return dev, err
}

func attach(device int, side ebpf.AttachType, insns asm.Instructions) (link.Link, error) {
	prog, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "atcp", Type: ebpf.SchedCLS, Instructions: insns})
	if err != nil {
		return nil, err
	}
	defer prog.Close()
	// At the head, other tools' programs see each packet once, after the shim.
	return link.AttachTCX(link.TCXOptions{Interface: device, Program: prog, Attach: side, Anchor: link.Head()})
}

// findInterface returns an interface's index and the length of its link header.
func findInterface(name string) (index int, linkLen int32, err error) {
	iface, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ERANGE) || errors.Is(err, unix.EINVAL) {
		return 0, 0, fmt.Errorf("there is no interface %q: `ip link` lists the names", name)
	}
	if err != nil {
		return 0, 0, fmt.Errorf("look up interface %q: %w", name, err)
	}
	switch kind := iface.Attrs().EncapType; kind {
	case "ether":
		return iface.Attrs().Index, ethernetLen, nil
	case "none", "ppp", "unknown519": // the last is raw IP, as on cellular modems
		return iface.Attrs().Index, 0, nil
	default:
		return 0, 0, fmt.Errorf("%s is a %s interface: name an Ethernet-like, tun or ppp one", name, kind)
	}
}

// explain turns the failures that an operator can fix into one line that says how.
func explain(err error) error {
	switch {
	case errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) && !errors.As(err, new(*ebpf.VerifierError)):
		return errors.New("not permitted: run as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF")
	case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV):
		return fmt.Errorf("%w: run `modprobe tun`, or give the container /dev/net/tun", err)
	case errors.Is(err, ebpf.ErrNotSupported) || errors.Is(err, unix.ENOSYS):
		return errors.New("this kernel lacks tcx: use Linux 6.6 or later with CONFIG_BPF_SYSCALL and CONFIG_NET_XGRESS")
	}
	return err
}
