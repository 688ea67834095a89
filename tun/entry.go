package tun

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"

	"atcp/packet"
	"atcp/seq"
)

// Mode is what the programs do with a connection's packets.
type Mode uint32

const (
	// Parked connections stay in the kernel. One that repeats itself raises an Alarm, and is then Copied.
	Parked Mode = iota
	// Ignored connections stay there for good.
	Ignored
	// Copied connections go their way, and the daemon gets a copy of each packet.
	Copied
	// Held connections go through the daemon.
	Held
)

// Watch is how closely the daemon follows what a connection receives.
type Watch uint32

const (
	// Unwatched connections send the daemon a Sample once they receive in bulk, and are then Polled.
	Unwatched Watch = iota
	// Polled connections have their Entry read.
	Polled
	// KeepingBack also takes the last segment off each new ACK in a run of full ones, so that a repeat would be news.
	KeepingBack
	// Waking is Polled in a silence: an ACK that does not advance echoes no timestamp.
	Waking
)

// Bytes is payload, with each byte counted once.
type Bytes struct{ Sent, Received uint64 }

// Add adds more.
func (b *Bytes) Add(o Bytes) {
	b.Sent += o.Sent
	b.Received += o.Received
}

// headerRoom holds an IPv6 header and the longest TCP header.
const headerRoom = 128

// entry is a value of the table of flows. It has no padding. Pairs are by direction.
type entry struct {
	Bytes     Bytes
	Marks     [2]uint32
	Priority  uint32
	CameFrom  uint32
	Interface uint32
	MACs      [2][macsLen]byte
	Mode      Mode
	Seen, FIN [2]uint32
	High      [2]seq.Num
	First     seq.Num
	// Of the latest packet in each direction, and the peer's window field:
	Ack        [2]seq.Num
	PeerWindow uint32
	// Of what arrives: packets, the size of a full segment, and the bytes since one was short.
	Packets, Segment, Run uint32
	Repeats, Repeated     uint32 // how many were not new, and whether the latest was one
	Watch                 Watch
	Kept                  uint32 // the latest ACK lacked a segment
	Scale                 uint32 // of this side's window
	Header                [headerRoom]byte
}

const (
	entryBytes      = unsafe.Offsetof(entry{}.Bytes)
	entryMarks      = unsafe.Offsetof(entry{}.Marks)
	entryPriority   = unsafe.Offsetof(entry{}.Priority)
	entryCameFrom   = unsafe.Offsetof(entry{}.CameFrom)
	entryInterface  = unsafe.Offsetof(entry{}.Interface)
	entryMACs       = unsafe.Offsetof(entry{}.MACs)
	entryMode       = unsafe.Offsetof(entry{}.Mode)
	entrySeen       = unsafe.Offsetof(entry{}.Seen)
	entryFIN        = unsafe.Offsetof(entry{}.FIN)
	entryHigh       = unsafe.Offsetof(entry{}.High)
	entryFirst      = unsafe.Offsetof(entry{}.First)
	entryAck        = unsafe.Offsetof(entry{}.Ack)
	entryPeerWindow = unsafe.Offsetof(entry{}.PeerWindow)
	entryPackets    = unsafe.Offsetof(entry{}.Packets)
	entrySegment    = unsafe.Offsetof(entry{}.Segment)
	entryRun        = unsafe.Offsetof(entry{}.Run)
	entryRepeats    = unsafe.Offsetof(entry{}.Repeats)
	entryRepeated   = unsafe.Offsetof(entry{}.Repeated)
	entryWatch      = unsafe.Offsetof(entry{}.Watch)
	entryKept       = unsafe.Offsetof(entry{}.Kept)
	entryScale      = unsafe.Offsetof(entry{}.Scale)
	entryHeader     = unsafe.Offsetof(entry{}.Header)
)

// word is the offset of a direction's word in a pair.
func (d direction) word() uintptr { return 4 * uintptr(d) }

// Entry is what the programs know of a connection. They check nothing that arrives.
type Entry struct {
	Mode  Mode
	Bytes Bytes
	Mark  uint32
	// Interface is the one by which it last sent, and CameFrom, unless zero, the one by which another host's packets come.
	Interface, CameFrom int
	// First is the first sequence number that it was seen to send, Next the end of the highest, and PeerNext the same of the peer's.
	First, Next, PeerNext seq.Num
	PeerAck               seq.Num
	PeerWindow            uint16
	// TwoWay says that packets have been seen in both directions.
	TwoWay, Finished, PeerFinished bool
	// Arrivals counts packets, and Repeats those numbered below an earlier one.
	Arrivals, Repeats uint32
	// Streaming says that the last data came in a full segment, and Kept that its ACK was kept back.
	Streaming, Kept bool

	header [headerRoom]byte
}

func (e *entry) export() Entry {
	return Entry{
		Mode: e.Mode, Bytes: e.Bytes, Mark: e.Marks[outbound], Interface: int(e.Interface), CameFrom: int(e.CameFrom),
		First: e.First, Next: e.High[outbound], PeerNext: e.High[inbound], PeerAck: e.Ack[inbound], PeerWindow: uint16(e.PeerWindow),
		TwoWay: e.Seen[outbound]&e.Seen[inbound] != 0, Finished: e.FIN[outbound] != 0, PeerFinished: e.FIN[inbound] != 0,
		Arrivals: e.Packets, Repeats: e.Repeats, Streaming: e.Run > 0, Kept: e.Kept != 0, header: e.Header,
	}
}

// Latest points s at the last segment that the connection sent, in buf. Only its header is real.
func (e *Entry) Latest(s *packet.Segment, buf *[packet.MaxLen]byte) error {
	copy(buf[:], e.header[:])
	return s.Parse(packet.Packet{Bytes: buf[:]})
}

// Entry returns a connection's entry, if it has one.
func (d *Diverter) Entry(key packet.Key) (Entry, bool) {
	var e entry
	err := d.flows.Lookup(newFlowKey(key), &e)
	return e.export(), err == nil
}

// SetMode returns the mode that the connection had, which is Parked if it has no entry.
func (d *Diverter) SetMode(key packet.Key, mode Mode) (was Mode) {
	d.edit(key, func(e *entry) { was, e.Mode = e.Mode, mode })
	return was
}

// SetWatch does nothing to a connection that has no entry. KeepingBack needs this side's window scale.
func (d *Diverter) SetWatch(key packet.Key, watch Watch, scale uint8) {
	d.edit(key, func(e *entry) { e.Watch, e.Scale = watch, uint32(scale) })
}

// edit may undo what a packet writes meanwhile. The next packet writes it again.
func (d *Diverter) edit(key packet.Key, change func(*entry)) {
	var e entry
	if k := newFlowKey(key); d.flows.Lookup(k, &e) == nil {
		change(&e)
		_ = d.flows.Update(k, &e, ebpf.UpdateExist) // it has just ended
	}
}

// Forget removes a connection's entry.
func (d *Diverter) Forget(key packet.Key) error {
	if err := d.flows.Delete(newFlowKey(key)); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return fmt.Errorf("forget %v: %w", key, err)
	}
	return nil
}

// Entries gives each every connection that has an entry.
func (d *Diverter) Entries(each func(packet.Key, *Entry)) error {
	var cursor ebpf.MapBatchCursor
	keys, values := make([]flowKey, 256), make([]entry, 256)
	for {
		n, err := d.flows.BatchLookup(&cursor, keys, values, nil)
		for i := range n {
			each(keys[i].key(), new(values[i].export()))
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("list the connections: %w", err)
		}
	}
}
