package classifier

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"

	"pepswitch/dataplane/internal/heap"
)

// Classifier is a set of tables.
type Classifier struct {
	heap *heap.Heap
	root *root

	subtables map[subtableName]*subtable
	tables    [Tables]table
	ranks     map[Header]*rank
	emptied   []emptiedKey
}

type table struct {
	subtables []*subtable
	stale     bool // the lists no longer fit the subtables
	listed    [Classes]int
}

// rank is one copy of a mask.
type rank struct {
	at    heap.Ref
	users int
}

// emptiedKey has lost its last rule, and holds a slot with this content.
type emptiedKey struct {
	subtable *subtable
	content  uint64
}

// New returns a classifier that has the root of an unused heap.
func New(h *heap.Heap) *Classifier {
	return &Classifier{heap: h, root: heap.At[root](h, 0), subtables: map[subtableName]*subtable{}, ranks: map[Header]*rank{}}
}

// Rule is what a classifier knows of a rule. The highest priority wins, then the mask with more bits, then the larger mask.
type Rule struct {
	Table, Class uint8
	Priority     uint16
	Value, Mask  Header
	// KeyMask is Mask without any bits that the class implies, and with any few more in one word. The rule
	// gets a key for each value of those, so that prefixes of several lengths can share one probe.
	KeyMask Header
	// Bias is added to the number of bits in Mask, where that is compared.
	Bias int
	// ID is what Lookup returns, and is not 0. Data is what the kernel's lookup returns.
	ID, Data uint32
}

func (r *Rule) choice(rank heap.Ref) choice {
	weight := uint32(r.Priority)<<16 + uint32(1+r.Bias)
	for _, word := range r.Mask {
		weight += uint32(bits.OnesCount64(word))
	}
	return choice{weight, r.Data, r.ID, rank}
}

func (r *Rule) keys() iter.Seq[*Header] {
	return func(yield func(*Header) bool) {
		var key Header
		var place int
		var spread uint64
		for i, mask := range r.KeyMask {
			if key[i] = r.Value[i] & mask; mask&^r.Mask[i] != 0 {
				place, spread = i, mask&^r.Mask[i]
			}
		}
		for subset := spread; ; subset = (subset - 1) & spread {
			if key[place] = key[place]&^spread | subset; !yield(&key) || subset == 0 {
				return
			}
		}
	}
}

// Add adds a rule to the next version.
func (c *Classifier) Add(r *Rule) {
	name, t := subtableName{r.Table, r.Class, r.KeyMask}, &c.tables[r.Table]
	s := c.subtables[name]
	if s == nil {
		s = c.newSubtable(name, &r.Value)
		c.subtables[name], t.subtables = s, append(t.subtables, s)
	}
	own := c.ranks[r.Mask]
	if own == nil {
		own = &rank{at: c.heap.Alloc(Words)}
		*heap.At[Header](c.heap, own.at), c.ranks[r.Mask] = r.Mask, own
	}
	own.users++
	added := r.choice(own.at)
	if added.weight > s.ceiling {
		s.ceiling, t.stale = added.weight, true
	}
	for key := range r.keys() {
		s.add(key, added)
	}
}

// Remove takes a rule out of the next version. Of those like r, it is the one whose id passes is. It fills in r's ID and Data.
func (c *Classifier) Remove(r *Rule, is func(id uint32) bool) {
	s, own := c.subtables[subtableName{r.Table, r.Class, r.KeyMask}], c.ranks[r.Mask]
	for key := range r.keys() {
		found := s.identify(key, r.choice(own.at), is)
		r.ID, r.Data = found.id, found.data
		break
	}
	for key := range r.keys() {
		s.remove(key, r.choice(own.at))
	}
	if own.users--; own.users == 0 {
		c.heap.Retire(own.at, Words)
		delete(c.ranks, r.Mask)
	}
}

// Holder returns the id and data of the best rule of the next version that has the same match as r, or zeros.
func (c *Classifier) Holder(r *Rule) (id, data uint32) {
	if s := c.subtables[subtableName{r.Table, r.Class, r.KeyMask}]; s != nil {
		holder := s.holder(&r.Value)
		return holder.id, holder.data
	}
	return 0, 0
}

// Version returns the version that was last published.
func (c *Classifier) Version() uint64 { return c.root.version.Load() }

// Prepare makes the next version fit to be looked up.
func (c *Classifier) Prepare() {
	for number := range c.tables {
		if c.tables[number].stale {
			c.relist(number)
		}
	}
}

// Publish makes the next version, which has been prepared, the one that the kernel takes.
func (c *Classifier) Publish() { c.root.version.Add(1) }

// relist may show readers of any version the new lists: they only gain subtables, and lose empty ones.
func (c *Classifier) relist(number int) {
	t := &c.tables[number]
	t.stale = false
	t.subtables = slices.DeleteFunc(t.subtables, func(s *subtable) bool { return s.keys == 0 })
	slices.SortStableFunc(t.subtables, func(a, b *subtable) int { return cmp.Compare(b.ceiling, a.ceiling) })
	for class := range uint8(Classes) {
		var list []listed
		for _, s := range t.subtables {
			if s.class == class || s.class == AnyClass {
				list = append(list, listed{s.at, s.ceiling})
			}
		}
		var at heap.Ref
		if len(list) > 0 {
			at = c.heap.Alloc(len(list) + 1)
		}
		for i, element := range list {
			*heap.At[listed](c.heap, at+heap.Ref(i)) = element
		}
		if old := c.root.lists[number][class].Swap(uint32(at)); old != 0 {
			c.heap.Retire(heap.Ref(old), t.listed[class]+1)
		}
		t.listed[class] = len(list)
	}
}

// Masks returns the most masks that a lookup in a table may have to try.
func (c *Classifier) Masks(table uint8) int { return slices.Max(c.tables[table].listed[:]) }

// Emptied returns how many keys have lost their last rule, and wait for Tidy.
func (c *Classifier) Emptied() int { return len(c.emptied) }

// Tidy unlinks the first keys that wait, whose rules no reader can see any longer, and the masks that this leaves empty.
func (c *Classifier) Tidy(keys int) {
	for _, key := range c.emptied[:keys] {
		s := key.subtable
		if s.keys == 0 {
			continue
		}
		if s.vacate(key.content); s.keys == 0 {
			s.retire()
			delete(c.subtables, s.subtableName)
			c.tables[s.table].stale = true
		}
	}
	c.emptied = slices.Clone(c.emptied[keys:])
	c.Prepare()
}
