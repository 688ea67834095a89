package emulator

import (
	"encoding/binary"
	"net"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"atcp/internal/packet"
)

// The most that an error quotes (RFC 1812 section 4.3.2.3, RFC 4443 section 2.4).
const (
	maxQuote4 = 576 - packet.IPv4Len - 8
	maxQuote6 = 1280 - packet.IPv6Len - 8
)

// reject has the router in front of a hop tell f's sender that f cannot cross:
// that it exceeds mtu or, if mtu is zero, that there is no route.
func (p *Path) reject(now time.Duration, hop int, f frame, mtu int) {
	ip, err := packet.ParseIP(f.data)
	if err != nil || isICMPError(ip) {
		return
	}
	if answer, err := icmpError(ip, hop, mtu); err == nil {
		p.forward(now, hop, frame{data: answer, from: f.from.other()})
	}
}

func isICMPError(ip packet.IP) bool {
	body := ip[ip.HeaderLen():]
	switch {
	case len(body) == 0:
		return false
	case ip.Protocol() == packet.ProtoICMP:
		return body[0] != layers.ICMPv4TypeEchoRequest && body[0] != layers.ICMPv4TypeEchoReply
	default:
		return ip.Protocol() == packet.ProtoICMPv6 && body[0] < layers.ICMPv6TypeEchoRequest
	}
}

// icmpError builds the answer. Routers have addresses from the benchmarking
// ranges (RFC 2544, RFC 5180).
func icmpError(offender packet.IP, hop, mtu int) ([]byte, error) {
	src, _ := offender.Addrs()
	buf := gopacket.NewSerializeBuffer()
	opts := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if !offender.V6() {
		ip := &layers.IPv4{
			Version: 4, TTL: 64, Protocol: layers.IPProtocolICMPv4,
			SrcIP: net.IP{198, 18, 255, byte(hop)}, DstIP: src.AsSlice(),
		}
		var code uint8 = layers.ICMPv4CodeHost
		if mtu > 0 {
			code = layers.ICMPv4CodeFragmentationNeeded
		}
		icmp := &layers.ICMPv4{
			TypeCode: layers.CreateICMPv4TypeCode(layers.ICMPv4TypeDestinationUnreachable, code),
			Seq:      uint16(mtu), // the same field holds the next hop's MTU
		}
		err := gopacket.SerializeLayers(buf, opts, ip, icmp, gopacket.Payload(offender[:min(len(offender), maxQuote4)]))
		return buf.Bytes(), err
	}
	ip := &layers.IPv6{
		Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolICMPv6,
		SrcIP: net.ParseIP("2001:2:0:ff::"), DstIP: src.AsSlice(),
	}
	ip.SrcIP[15] = byte(hop)
	var kind uint8 = layers.ICMPv6TypeDestinationUnreachable
	if mtu > 0 {
		kind = layers.ICMPv6TypePacketTooBig
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(kind, 0)}
	if err := icmp.SetNetworkLayerForChecksum(ip); err != nil {
		return nil, err
	}
	body := append(binary.BigEndian.AppendUint32(nil, uint32(mtu)), offender[:min(len(offender), maxQuote6)]...)
	err := gopacket.SerializeLayers(buf, opts, ip, icmp, gopacket.Payload(body))
	return buf.Bytes(), err
}
