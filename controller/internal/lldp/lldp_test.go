package lldp

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

var (
	start  = time.Unix(1e9, 0)
	source = [6]byte{2, 0, 0, 0, 0, 1}
)

func TestFrameIsStandardLLDP(t *testing.T) {
	packet := gopacket.NewPacket(NewSigner(start).Frame(0xabc, 7, source, start), layers.LayerTypeEthernet, gopacket.Default)
	decoded, ok := packet.Layer(layers.LayerTypeLinkLayerDiscovery).(*layers.LinkLayerDiscovery)
	if !ok || packet.ErrorLayer() != nil {
		t.Fatalf("cannot be decoded: %v", packet)
	}
	if got := string(decoded.ChassisID.ID) + " " + string(decoded.PortID.ID); got != "0000000000000abc 00000007" {
		t.Errorf("the ids are %q", got)
	}
}

func TestOnlyOwnRecentFramesAreAccepted(t *testing.T) {
	signer, sent := NewSigner(start), start.Add(time.Hour)
	frame := signer.Frame(1<<64-1, 1<<32-257, source, sent)
	if dpid, port, ok := signer.Origin(append(slices.Clip(frame), 0, 0), sent.Add(maxAge)); !ok || dpid != 1<<64-1 || port != 1<<32-257 {
		t.Errorf("a padded frame came from %#x, %#x, %v", dpid, port, ok)
	}
	if _, _, ok := signer.Origin(frame, sent.Add(maxAge+1)); ok {
		t.Error("accepted an old frame")
	}
	if _, _, ok := NewSigner(start).Origin(frame, sent); ok {
		t.Error("accepted another controller's frame")
	}
	for bit := range 8 * len(frame) {
		changed := slices.Clone(frame)
		changed[bit/8] ^= 1 << (bit % 8)
		if _, _, ok := signer.Origin(changed, sent); ok {
			t.Errorf("accepted a frame with bit %d changed", bit)
		}
	}
}

func FuzzOrigin(f *testing.F) {
	signer := &Signer{epoch: start} // a fixed key, so that every fuzzing process has the same seed
	genuine := signer.Frame(1, 2, source, start)
	f.Add(genuine)
	f.Add(genuine[:frameLen-1])
	f.Add(NewSigner(start).Frame(1, 2, source, start))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if _, _, ok := signer.Origin(frame, start); ok != bytes.HasPrefix(frame, genuine) {
			t.Errorf("accepted is %v for %x", ok, frame)
		}
	})
}
