package compiled

import (
	"math/bits"
	"slices"

	"pepswitch/dataplane/internal/actionset"
	"pepswitch/dataplane/internal/classifier"
	"pepswitch/dataplane/internal/heap"
	"pepswitch/flowtable"
)

// maxActions is the longest list that the kernel runs.
const maxActions = 64

// ruleHead is a rule for the kernel. Its applied actions follow, and then its written ones.
type ruleHead struct {
	counter                heap.Ref
	applied, written, next uint8
	flags                  uint8
	cookie                 uint64
	metadata, metadataMask uint64
}

const (
	clearsSet = 1 << iota
	writesMetadata
	hasMeter
	tooLarge
)

type writtenAction struct {
	flowtable.Action
	place uint64 // in the action set
}

func (t *Tables) addRule(r *flowtable.Rule) {
	place := installed{id: t.counters.take(r, nil)}
	if t.kernel != nil {
		place.copy = t.copyRule(r, t.counters.cell(place.id))
	}
	filed := file(r, place)
	t.classifier.Add(&filed)
	if pins(r.Instructions.Apply) || pins(r.Instructions.Write) {
		t.pinners++
	}
}

func (t *Tables) removeRule(r *flowtable.Rule) {
	filed := file(r, installed{})
	t.classifier.Remove(&filed, func(id uint32) bool { return t.counters.pages[id/pageCells].rules[id%pageCells] == r })
	t.counters.retire(filed.ID)
	if at := heap.Ref(filed.Data); at != 0 {
		t.heap.Retire(at, heap.At[ruleHead](t.heap, at).words())
	}
	if pins(r.Instructions.Apply) || pins(r.Instructions.Write) {
		t.pinners--
	}
}

func pins(actions []flowtable.Action) bool {
	return slices.ContainsFunc(actions, func(a flowtable.Action) bool {
		_, is := a.InsertFlow()
		return is
	})
}

// file returns a rule in the classifier's terms.
func file(r *flowtable.Rule, place installed) classifier.Rule {
	value, mask := r.Match.Bits()
	bias := 0
	if r.SeesOneTag && r.Table == 0 && mask.EthType != 0 {
		bias = stopAtSecondTag(&value, &mask)
	}
	class, key := uint8(classifier.AnyClass), mask
	if mask.EthType != 0 {
		if class = classOf(value.EthType); class != classOther {
			key.EthType = 0
		}
	}
	if class == classIPv4 {
		key.IPv4Dst = uint32(roundPrefix(uint64(key.IPv4Dst)<<32) >> 32)
	} else if key.IPv6Dst.Lo == 0 {
		key.IPv6Dst.Hi = roundPrefix(key.IPv6Dst.Hi)
	} else {
		key.IPv6Dst.Lo = roundPrefix(key.IPv6Dst.Lo)
	}
	return classifier.Rule{
		Table: r.Table, Class: class, Priority: r.Priority, Bias: bias, ID: place.id, Data: uint32(place.copy),
		Value: *Words(&value), Mask: *Words(&mask), KeyMask: *Words(&key),
	}
}

// stopAtSecondTag makes a match on a tag's type one on the second tag, and a match on another type one on frames without.
// It returns how many bits the mask has lost.
func stopAtSecondTag(value, mask *flowtable.Header) (lost int) {
	mask.SecondTag = flowtable.SecondTagCustomer | flowtable.SecondTagService
	switch value.EthType {
	case 0x8100:
		value.SecondTag = flowtable.SecondTagCustomer
	case 0x88a8:
		value.SecondTag = flowtable.SecondTagService
	default:
		return -2
	}
	value.EthType, mask.EthType = 0, 0
	return 16 - 2
}

// roundPrefix lengthens a prefix to a multiple of 4 bits. A routing table from /16 to /24 then takes three probes.
func roundPrefix(mask uint64) uint64 {
	length := bits.LeadingZeros64(^mask)
	if length != bits.OnesCount64(mask) {
		return mask
	}
	return ^(^uint64(0) >> ((length + 3) &^ 3))
}

func (h *ruleHead) words() int {
	return heap.Words[ruleHead](1) + heap.Words[flowtable.Action](int(h.applied)) + heap.Words[writtenAction](int(h.written))
}

func (t *Tables) copyRule(r *flowtable.Rule, counter heap.Ref) heap.Ref {
	in := &r.Instructions
	head := ruleHead{counter: counter, next: in.Goto, cookie: r.Cookie, metadata: in.Metadata & in.MetadataMask, metadataMask: in.MetadataMask}
	switch {
	case in.Meter != 0:
		head.flags = hasMeter
	case len(in.Apply) > maxActions || len(in.Write) > maxActions:
		head.flags = tooLarge
	default:
		head.applied, head.written = uint8(len(in.Apply)), uint8(len(in.Write))
	}
	if in.Goto != 0 {
		head.flags |= uint8(HiddenBy(in.Apply))
	}
	if in.Clear {
		head.flags |= clearsSet
	}
	if in.HasMetadata {
		head.flags |= writesMetadata
	}
	at := t.heap.Alloc(head.words())
	*heap.At[ruleHead](t.heap, at) = head
	next := t.copyActions(at+heap.Ref(heap.Words[ruleHead](1)), in.Apply[:head.applied])
	written := heap.Slice[writtenAction](t.heap, next, int(head.written))
	for i := range written {
		written[i] = writtenAction{in.Write[i], uint64(actionset.Place(&in.Write[i]))}
	}
	return at
}

// copyActions returns the word after the copy.
func (t *Tables) copyActions(at heap.Ref, actions []flowtable.Action) heap.Ref {
	copy(heap.Slice[flowtable.Action](t.heap, at, len(actions)), actions)
	return at + heap.Ref(heap.Words[flowtable.Action](len(actions)))
}
