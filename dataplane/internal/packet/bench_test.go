package packet_test

import (
	"testing"

	"github.com/google/gopacket/layers"

	"pepswitch/dataplane/internal/packet"
	ft "pepswitch/flowtable"
	"pepswitch/internal/pinned"
)

// eachFrame calls work on the frames of a batch in turn. Edits are undone a
// whole batch later, as otherwise the parser would wait for those stores.
func eachFrame(b *testing.B, frame []byte, work func(*packet.Packet)) {
	var batch [64]packet.Packet
	for i := range batch {
		batch[i] = *load(frame)
	}
	for i := uint(0); b.Loop(); i++ {
		p := &batch[i%uint(len(batch))]
		work(p)
		p.Start = headroom
		*(*[16]byte)(p.Buf[headroom:]), *(*[16]byte)(p.Buf[headroom+16:]) = [16]byte(frame), [16]byte(frame[16:])
	}
}

func labelled(b *testing.B) []byte {
	m := sample(0x0800, 17, 18)
	m.labels = []layers.MPLS{{Label: 100, TTL: 64}}
	return m.frame(b)
}

// BenchmarkHarness is the part of each other result that is not the package's.
func BenchmarkHarness(b *testing.B) { eachFrame(b, labelled(b), func(*packet.Packet) {}) }

func BenchmarkIngress(b *testing.B) {
	push, setLabel := ft.Action{Type: ft.PushMPLS, Arg: 0x8847}, set(ft.MPLSLabel, 100)
	for name, m := range map[string]*model{"IPv4": sample(0x0800, 17, 18), "IPv6": sample(0x86dd, 17, 0)} {
		b.Run(name, func(b *testing.B) {
			var key pinned.Key
			eachFrame(b, m.frame(b), func(p *packet.Packet) {
				p.Parse()
				p.FlowKey(1, &key)
				p.Apply(&push)
				p.Apply(&setLabel)
			})
		})
	}
}

func BenchmarkParseLabelled(b *testing.B) {
	eachFrame(b, labelled(b), func(p *packet.Packet) { p.Parse() })
}

func BenchmarkEgress(b *testing.B) {
	pop := ft.Action{Type: ft.PopMPLS, Arg: 0x0800}
	eachFrame(b, labelled(b), func(p *packet.Packet) {
		p.Parse()
		p.Apply(&pop)
		p.Pad()
	})
}

func BenchmarkHeader(b *testing.B) {
	var h ft.Header
	eachFrame(b, sample(0x0800, 17, 18).frame(b), func(p *packet.Packet) {
		p.Parse()
		p.Header(&h)
	})
}

func BenchmarkHashBelowLabel(b *testing.B) {
	eachFrame(b, labelled(b), func(p *packet.Packet) {
		p.Parse()
		p.Hash(1)
	})
}

func BenchmarkFinishChecksum1500(b *testing.B) {
	const checksumAt = 14 + 20 + 16
	frame := unfinished(b, sample(0x0800, 6, 1460))
	p := parse(b, frame)
	for b.Loop() {
		p.FinishChecksum()
		copy(p.Bytes()[checksumAt:], frame[checksumAt:checksumAt+2])
	}
}
