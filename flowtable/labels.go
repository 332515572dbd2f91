package flowtable

import (
	"iter"
	"math"
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// A label's key is the label, with one more bit for the multicast Ethernet type.
const (
	labelBits    = 20
	labelMask    = 1<<labelBits - 1
	multicastKey = 1 << labelBits
)

// labelIndex tells what a top label decides. The rules are in the tuple space as well.
type labelIndex struct {
	array     *labelArray
	floor     int32             // the least priority that beats every wild rule
	lowest    int32             // no rule in the array has a lower priority
	contested bool              // lowest is below floor, so a lookup must load the rule's priority
	exact     cow.Map[ruleList] // the rules that match one label, by key
	wild      ruleList          // the other rules that can match a labelled frame
}

// The array has three levels of 1 KB, so that a commit copies little of it.
// Parts with no rule all point to the same empty part, so a lookup tests for none.
const (
	labelsInPage = 1 << 7
	pagesInBook  = 1 << 7
	labelsInBook = labelsInPage * pagesInBook
	booksInArray = 2 << labelBits / labelsInBook
)

type labelArray struct {
	books [booksInArray]*labelBook
	owner cow.Owner
}

type labelBook struct {
	pages [pagesInBook]*labelPage
	owner cow.Owner
}

type labelPage struct {
	slots [labelsInPage]*Rule // the best rule for a label, if it matches nothing else
	owner cow.Owner
}

var (
	emptyPage  = new(labelPage)
	emptyBook  = &labelBook{pages: [pagesInBook]*labelPage(slices.Repeat([]*labelPage{emptyPage}, pagesInBook))}
	emptyArray = &labelArray{books: [booksInArray]*labelBook(slices.Repeat([]*labelBook{emptyBook}, booksInArray))}
)

// LookupLabel returns the rule for a frame with this Ethernet type and top label,
// if they alone decide it. If it returns nil, Lookup has the answer.
func (s *Snapshot) LookupLabel(table uint8, ethType uint16, label uint32) *Rule {
	if ethType -= typeMPLS; ethType > 1 || table >= NumTables {
		return nil
	}
	x := &s.tables[table].labels
	r := x.array.books[(uint32(ethType)<<labelBits|label&labelMask)/labelsInBook%booksInArray].
		pages[label/labelsInPage%pagesInBook].slots[label%labelsInPage]
	if x.contested && r != nil && int32(r.Priority) < x.floor {
		return nil
	}
	return r
}

// LabelRules returns the rules of table 0 that could match a frame of type 0x8847
// with this top label, best first, ending at the first that matches all such frames.
func (s *Snapshot) LabelRules(label uint32) []*Rule {
	x := &s.tables[0].labels
	label &= labelMask
	var rules []*Rule
	var lowest uint16
	for _, list := range [...]ruleList{x.exact.Get(uint64(label)), x.wild} {
		for r := range list.all() {
			if r.Priority < lowest {
				break
			}
			m := &r.Match
			if m.value.EthType == typeMPLSMulticast || label&m.mask.Label != m.value.Label {
				continue
			}
			rules = append(rules, r)
			if m.readsOnlyLabel() {
				lowest = r.Priority
			}
		}
	}
	slices.SortFunc(rules, compareRules)
	if last := slices.IndexFunc(rules, func(r *Rule) bool { return r.Match.readsOnlyLabel() }); last >= 0 {
		rules = rules[:last+1]
	}
	return rules
}

// Labels yields, in order, each label that a rule of table 0 matches exactly, with type 0x8847.
func (s *Snapshot) Labels() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		for key := range s.tables[0].labels.exact.From(0) {
			if key >= multicastKey || !yield(uint32(key)) {
				return
			}
		}
	}
}

func (m *Match) canBeLabelled() bool { return m.mask.EthType == 0 || isMPLSType(m.value.EthType) }

func (m *Match) hasExactLabel() bool { return isMPLSType(m.value.EthType) && m.mask.Label == labelMask }

func (m *Match) labelKey() uint32 {
	if m.value.EthType == typeMPLSMulticast {
		return m.value.Label | multicastKey
	}
	return m.value.Label
}

var typeAndLabel = Header{EthType: 0xffff, Label: labelMask}

func (m *Match) readsOnlyLabel() bool { return m.mask.within(&typeAndLabel) }

// apply takes an edit of a rule that canBeLabelled.
func (x *labelIndex) apply(e edit) {
	if e.rule.Match.hasExactLabel() {
		x.applyExact(e)
	} else {
		x.wild, x.floor = x.wild.after(e), 0
		if best := x.wild.first; best != nil {
			x.floor = int32(best.Priority) + 1
		}
	}
	x.contested = x.lowest < x.floor
}

func (x *labelIndex) applyExact(e edit) {
	key := e.rule.Match.labelKey()
	if x.exact.Empty() {
		x.lowest = math.MaxUint16
	}
	var slot *Rule
	if best := editList(&x.exact, uint64(key), e).first; best != nil && best.order&orderLabelOnly != 0 {
		slot, x.lowest = best, min(x.lowest, int32(best.Priority))
	}
	x.setSlot(e.owner, key, slot)
}

func (x *labelIndex) setSlot(owner cow.Owner, key uint32, slot *Rule) {
	inArray, inBook, inPage := key/labelsInBook, key/labelsInPage%pagesInBook, key%labelsInPage
	book := x.array.books[inArray]
	page := book.pages[inBook]
	if page.slots[inPage] == slot {
		return
	}
	if x.array.owner != owner {
		x.array = &labelArray{x.array.books, owner}
	}
	if book.owner != owner {
		book = &labelBook{book.pages, owner}
	}
	if page.owner != owner {
		page = &labelPage{page.slots, owner}
	}
	page.slots[inPage] = slot
	if slot == nil && page.slots == emptyPage.slots {
		page = emptyPage
	}
	book.pages[inBook] = page
	if page == emptyPage && book.pages == emptyBook.pages {
		book = emptyBook
	}
	x.array.books[inArray] = book
}
