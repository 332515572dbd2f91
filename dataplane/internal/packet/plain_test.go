package packet_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
)

// comparePlain checks the short cuts against the general code, and reports whether they took the frame and its edits.
func comparePlain(t fataler, frame []byte, edits []ft.Action, mtu int) bool {
	var key ft.FlowKey
	label, labelled := packet.PlainLabel(frame)
	if !labelled && !packet.PlainFlow(frame, 1, &key) {
		return false
	}
	general, plain := load(frame), load(frame)
	if general.Parse() != drop.None {
		t.Fatalf("%x is plain but malformed", frame)
	}
	if general.FinishChecksum(); !bytes.Equal(general.Bytes(), frame) {
		t.Fatalf("%x is plain, but its checksum is unfinished", frame)
	}
	if seen := observe(general); seen.label != label || seen.key != key {
		t.Fatalf("%x: got label %d and key %+v, want %d and %+v", frame, label, key, seen.label, seen.key)
	}
	start, ok := packet.EditPlain(plain.Buf, plain.Start, plain.End, edits, mtu)
	if !ok {
		if !bytes.Equal(plain.Buf, general.Buf) {
			t.Fatalf("%v was declined, but changed %x to %x", edits, frame, plain.Bytes())
		}
		return false
	}
	apply(t, general, edits...)
	general.Pad()
	if got := plain.Buf[start:plain.End]; !bytes.Equal(got, general.Bytes()) || !general.Fits(mtu) {
		t.Fatalf("%v on %x with an MTU of %d:\ngot  %x\nwant %x", edits, frame, mtu, got, general.Bytes())
	}
	return true
}

func TestPlainFramesGetWhatOthersDo(t *testing.T) {
	var frames [][]byte
	for _, m := range []*model{sample(0x0800, 6, 8), sample(0x0800, 17, 0), sample(0x86dd, 6, 0), sample(0x86dd, 17, 30)} {
		frames = append(frames, m.frame(t), slices.Insert(patched(m.frame(t), 12, "8847"), 14, unhex("00010b02")...))
	}
	actions := []ft.Action{
		{Type: ft.PushMPLS, Arg: 0x8847}, {Type: ft.PushMPLS, Arg: 0x8848}, {Type: ft.PopMPLS, Arg: 0x0800},
		{Type: ft.PopMPLS, Arg: 0x86dd}, {Type: ft.PopMPLS, Arg: 0x8847}, {Type: ft.DecMPLSTTL}, {Type: ft.DecIPTTL},
		{Type: ft.SetQueue, Arg: 3}, {Type: ft.PushVLAN, Arg: 0x8100},
		set(ft.MPLSLabel, 0xfedcb), set(ft.MPLSTC, 2), set(ft.EthDst, 0x02aabbccddee), set(ft.EthSrc, 0x021122334455),
	}
	const tries = 200_000
	random, taken := rand.New(rand.NewPCG(1, 0)), 0
	for range tries {
		frame := slices.Clone(frames[random.IntN(len(frames))])
		for range random.IntN(3) {
			frame[12+random.IntN(len(frame)-12)] = []byte{0, 1, 2, byte(random.Uint32())}[random.IntN(4)]
		}
		if random.IntN(8) == 0 {
			frame = frame[:random.IntN(len(frame))]
		}
		edits := make([]ft.Action, random.IntN(5))
		for i := range edits {
			edits[i] = actions[random.IntN(len(actions))]
		}
		if comparePlain(t, frame, edits, len(frame)-20+random.IntN(30)) && len(edits) > 0 {
			taken++
		}
	}
	if taken < tries/20 {
		t.Errorf("the short cuts took only %d frames with edits, too few for the comparison to mean much", taken)
	}
}
