package packet_test

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	ft "pepswitch/flowtable"
	"pepswitch/internal/testenv"
)

func TestCapturesAgreeWithGopacket(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Shared(t, "data", "captures"), "*.pcap*"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no captures: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			frames := readCapture(t, path)
			for i, frame := range frames {
				if got, want := header(parse(t, frame)), decodedHeader(frame); got != want {
					t.Errorf("frame %d:\ngot  %+v\nwant %+v", i+1, got, want)
				}
			}
			t.Logf("%d frames", len(frames))
		})
	}
}

func readCapture(t *testing.T, path string) (frames [][]byte) {
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	var source gopacket.PacketDataSource
	if filepath.Ext(path) == ".pcapng" {
		source, err = pcapgo.NewNgReader(file, pcapgo.DefaultNgReaderOptions)
	} else {
		source, err = pcapgo.NewReader(file)
	}
	for err == nil {
		var frame []byte
		if frame, _, err = source.ReadPacketData(); err == nil {
			frames = append(frames, frame)
		}
	}
	if !errors.Is(err, io.EOF) || len(frames) == 0 {
		t.Fatalf("after %d frames: %v", len(frames), err)
	}
	return frames
}

func value(b []byte) ft.Value {
	wide := append(make([]byte, 16-len(b)), b...)
	return ft.Value{Hi: binary.BigEndian.Uint64(wide), Lo: binary.BigEndian.Uint64(wide[8:])}
}

// decodedHeader returns the fields that gopacket finds in a frame.
func decodedHeader(frame []byte) ft.Header {
	var h ft.Header
	addLayers(&h, frame, layers.LayerTypeEthernet)
	return h
}

var secondTags = map[uint16]uint32{0x8100: ft.SecondTagCustomer, 0x88a8: ft.SecondTagService}

func fragmentField(offset uint16, more bool) uint8 {
	switch {
	case offset != 0:
		return ft.FragmentAny | ft.FragmentLater
	case more:
		return ft.FragmentAny
	}
	return 0
}

func addLayers(h *ft.Header, data []byte, first gopacket.Decoder) {
	for _, layer := range gopacket.NewPacket(data, first, gopacket.Default).Layers() {
		switch l := layer.(type) {
		case *layers.Ethernet:
			h.EthDst, h.EthSrc, h.EthType = value(l.DstMAC).Lo, value(l.SrcMAC).Lo, uint16(l.EthernetType)
			if l.EthernetType == layers.EthernetTypeLLC {
				h.EthType = 0x05ff
			}
		case *layers.Dot1Q:
			if h.VLANVID != 0 && h.SecondTag == 0 {
				h.SecondTag = secondTags[h.EthType]
			}
			if h.EthType = uint16(l.Type); h.VLANVID == 0 {
				h.VLANVID, h.VLANPCP = l.VLANIdentifier|ft.VLANPresent, l.Priority
			}
		case *layers.MPLS:
			if h.Label, h.MPLSTC = l.Label, l.TrafficClass; l.StackBottom {
				h.MPLSBoS = 1
			}
			return
		case *layers.ARP:
			h.SrcPort, h.SrcHW, h.DstHW = l.Operation, value(l.SourceHwAddress).Lo, value(l.DstHwAddress).Lo
			h.IPv4Src, h.IPv4Dst = uint32(value(l.SourceProtAddress).Lo), uint32(value(l.DstProtAddress).Lo)
		case *layers.IPv4:
			h.IPv4Src, h.IPv4Dst = uint32(value(l.SrcIP).Lo), uint32(value(l.DstIP).Lo)
			h.IPProto, h.IPDSCP, h.IPECN = uint8(l.Protocol), l.TOS>>2, l.TOS&3
			h.IPTTL, h.IPFragment = l.TTL, fragmentField(l.FragOffset, l.Flags&layers.IPv4MoreFragments != 0)
		case *layers.IPv6:
			h.IPv6Src, h.IPv6Dst, h.Label, h.IPTTL = value(l.SrcIP), value(l.DstIP), l.FlowLabel, l.HopLimit
			h.IPProto, h.IPDSCP, h.IPECN = uint8(l.NextHeader), l.TrafficClass>>2, l.TrafficClass&3
		case *layers.IPv6HopByHop:
			h.IPProto, h.ExtHdr = uint8(l.NextHeader), h.ExtHdr|64
		case *layers.IPv6Routing:
			h.IPProto, h.ExtHdr = uint8(l.NextHeader), h.ExtHdr|32
		case *layers.IPv6Fragment:
			h.IPFragment = fragmentField(l.FragmentOffset, l.MoreFragments)
			if h.IPProto, h.ExtHdr = uint8(l.NextHeader), h.ExtHdr|16; l.FragmentOffset == 0 {
				addLayers(h, l.Payload, l.NextHeader) // gopacket stops at any fragment
			}
		case *layers.TCP:
			h.SrcPort, h.DstPort, h.TCPFlags = uint16(l.SrcPort), uint16(l.DstPort), binary.BigEndian.Uint16(l.Contents[12:])&0xfff
		case *layers.UDP:
			h.SrcPort, h.DstPort = uint16(l.SrcPort), uint16(l.DstPort)
		case *layers.SCTP:
			h.SrcPort, h.DstPort = uint16(l.SrcPort), uint16(l.DstPort)
		case *layers.ICMPv4:
			h.SrcPort, h.DstPort = uint16(l.TypeCode.Type()), uint16(l.TypeCode.Code())
		case *layers.ICMPv6:
			h.SrcPort, h.DstPort = uint16(l.TypeCode.Type()), uint16(l.TypeCode.Code())
		}
	}
}
