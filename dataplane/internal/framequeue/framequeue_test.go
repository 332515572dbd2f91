package framequeue

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestFramesComeOutWholeAndInOrder(t *testing.T) {
	const slots, room, longest = 8, 200, 60
	q, random := New[int](slots, room), rand.New(rand.NewPCG(1, 0))
	var model [][]byte
	next, held := 0, 0
	for n := range 10_000 {
		frame := bytes.Repeat([]byte{byte(n)}, random.IntN(longest+1))
		if q.Push(next+len(model), frame) {
			model, held = append(model, frame), held+len(frame)
		} else if len(model) < slots && held+len(frame) <= room-longest { // one frame's length may be lost to a wrap
			t.Fatalf("%d bytes were refused, with %d in %d frames", len(frame), held, len(model))
		}
		if random.IntN(8) > 0 {
			continue
		}
		q.Drain(func(note *int, frame []byte) {
			if *note != next || !bytes.Equal(frame, model[0]) {
				t.Fatalf("got %d: %x, want %d: %x", *note, frame, next, model[0])
			}
			model, next = model[1:], next+1
		})
		if held = 0; len(model) > 0 {
			t.Fatalf("%d frames were left", len(model))
		}
	}
}
