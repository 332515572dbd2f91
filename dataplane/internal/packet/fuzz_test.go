package packet_test

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"pepswitch/dataplane/internal/drop"
	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
	"pepswitch/internal/pinned"
	"pepswitch/internal/testenv"
)

// seedFrames has one frame for each path through the parser.
func seedFrames(t fataler) [][]byte {
	frames := [][]byte{
		unhex(macs + "88a8 0001 88e7 00000001" + macs + "8847 00010040 00020140"),
		unhex(macs + "0026 aaaa03 000000 0800 45"),
		ipv6With(t, 0, unhex("2b00 000000000000 3302 0401 00000000"), make([]byte, 16), unhex("0601"), make([]byte, 40)),
		patched(sample(0x0800, 17, 60).frame(t), 14, "47"),
		sample(0x0806, 0, 0).frame(t),
	}
	solicitation := sample(0x86dd, 58, 0)
	solicitation.fields[ft.ICMPv6Type].Lo = 135
	for _, m := range []*model{solicitation, sample(0x0800, 1, 90), sample(0x0800, 6, 90), sample(0x0800, 132, 90), sample(0x86dd, 17, 90)} {
		first, later := fragments(t, m)
		frames = append(frames, m.frame(t), first, later)
	}
	return frames
}

// scriptedAction makes any action, valid or not, of three bytes.
func scriptedAction(b []byte) ft.Action {
	types := []uint16{0x0800, 0x86dd, 0x0806, 0x8100, 0x88a8, 0x8847, 0x8848, 0x88e7, 0x0030}
	arg := uint32(b[2])
	if b[1]&1 == 0 {
		arg = uint32(types[int(b[2])%len(types)])
	}
	if b[0] >= 128 {
		return ft.Action{Type: ft.SetField, Field: ft.Field(b[0]-128) % (ft.NumFields + 1), Value: ft.Value{Hi: uint64(b[1]), Lo: uint64(arg)}}
	}
	return ft.Action{Type: ft.ActionType(b[0] % 34), Arg: arg}
}

// exercise runs a script on a frame. After each step the packet must look as it does when parsed afresh.
func exercise(t fataler, frame, script []byte) {
	p := load(frame)
	if p.Parse() == drop.Runt {
		return
	}
	furthest := p.End
	p.FinishChecksum()
	for step := range slices.Chunk(script[:len(script)/3*3], 3) {
		a, before := scriptedAction(step), slices.Clone(p.Bytes())
		switch {
		case a.Type == 1:
			p.Pad()
		case a.Type == 2:
			p.RemarkDSCP(step[2])
		case a.Type == 3:
			p.Datagram()
		case p.Apply(&a) != drop.None && !bytes.Equal(p.Bytes(), before):
			t.Fatalf("%v failed, but changed %x to %x", a, before, p.Bytes())
		}
		furthest = max(furthest, p.End)
		edited, fresh := *p, load(p.Bytes()) // a copy, since looking parses what an edit has left
		fresh.Parse()
		if got, want := observe(&edited), observe(fresh); got != want {
			t.Fatalf("after %v on %x:\ngot  %+v\nwant %+v", a, before, got, want)
		}
	}
	if tail := p.Buf[furthest:]; bytes.Count(tail, []byte{0xee}) != len(tail) {
		t.Fatalf("bytes that the frame never covered were overwritten: %x", tail)
	}
}

type observation struct {
	label  uint32
	tags   int
	hash   uint64
	header ft.Header
	key    pinned.Key
}

func observe(p *packet.Packet) observation {
	var o observation
	o.label, _ = p.Label()
	o.tags, o.hash = p.VLANTags(), p.Hash(1)
	if p.Header(&o.header); p.IsIP() {
		p.FlowKey(1, &o.key)
	}
	return o
}

func FuzzFrameAndActions(f *testing.F) {
	for _, frame := range seedFrames(f) {
		f.Add(frame, []byte{19, 0, 5, 12, 0, 0, 20, 0, 0, 128 + 12, 1, 9, 128 + 10, 1, 17, 26, 0, 7, 3, 0, 100, 27, 0, 0, 1, 0, 0})
	}
	f.Fuzz(func(t *testing.T, frame, script []byte) { exercise(t, frame, script) })
}

func TestDamagedFramesAndAnyActions(t *testing.T) {
	seeds := seedFrames(t)
	for range 20 {
		rapid.Check(t, func(t *rapid.T) {
			frame := slices.Clone(rapid.SampledFrom(seeds).Draw(t, "frame"))
			for range rapid.IntRange(0, 3).Draw(t, "damage") {
				frame[rapid.IntRange(12, len(frame)-1).Draw(t, "at")] = rapid.Byte().Draw(t, "byte")
			}
			exercise(t, frame[:len(frame)-rapid.IntRange(0, 1).Draw(t, "cut")*rapid.IntRange(0, len(frame)).Draw(t, "bytes")],
				rapid.SliceOfN(rapid.Byte(), 60, 60).Draw(t, "script"))
		})
	}
}

func TestNothingAllocates(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector allocates")
	}
	var actions []ft.Action
	for code := range 128 + byte(ft.NumFields) {
		for arg := range byte(8) {
			actions = append(actions, scriptedAction([]byte{code, 0, arg}))
		}
	}
	for _, frame := range seedFrames(t) {
		buf := load(frame).Buf
		allocations := testing.AllocsPerRun(1, func() {
			for i := range actions {
				p := packet.Packet{Buf: buf, Start: headroom, End: headroom + copy(buf[headroom:], frame)}
				p.Parse()
				p.FinishChecksum()
				p.Apply(&actions[i])
				observe(&p)
				p.RemarkDSCP(1)
				p.Pad()
				p.Datagram()
			}
		})
		if allocations != 0 {
			t.Errorf("%x: %v allocations", frame, allocations)
		}
	}
}
