package flowtable

import (
	"slices"

	"pepswitch/flowtable/internal/cow"
)

func newTrieNode(owner cow.Owner, address Value, depth uint8) *trieNode {
	return &trieNode{owner: owner, address: address, shared: leadingOnes(IPv6Dst, int(depth)*8), depth: depth}
}

// after returns the trie that results from an edit of a rule for p. A nil node is an empty trie.
func (n *trieNode) after(p prefix, e edit) *trieNode {
	switch {
	case n == nil:
		n = newTrieNode(e.owner, p.address, p.depth())
	case p.depth() < n.depth || !n.spans(p.address):
		parent := newTrieNode(e.owner, p.address, min(p.depth(), p.address.sharedBits(n.address)/8))
		parent.children.Set(e.owner, n.address.byteAt(parent.depth), n)
		n = parent
	case n.owner != e.owner:
		c := *n
		c.owner = e.owner
		n = &c
	}

	b := p.address.byteAt(n.depth)
	if p.depth() == n.depth {
		n.editEnding(p, e)
	} else if child := n.children.Get(b); child != nil {
		n.children.Set(e.owner, b, child.after(p, e))
	} else {
		n.editTails(p, e)
	}

	if !n.ending.Empty() || len(n.tails.tails) > 0 || n.children.Len() > 1 {
		return n
	}
	for only := range n.children.Between(0, 0xff) {
		return only
	}
	return nil
}

func (n *trieNode) editEnding(p prefix, e edit) {
	key := endingKey(p)
	if rules := n.ending.Get(key).after(e); rules.first == nil {
		n.ending.Delete(e.owner, key)
	} else {
		n.ending.Set(e.owner, key, weighedList{rules, rules.first.weight})
	}
	if !n.stale {
		n.stale = true
		e.stale = append(e.stale, n)
	}
}

func (n *trieNode) editTails(p prefix, e edit) {
	b := p.address.byteAt(n.depth)
	edited := trieTail{e.rule, e.rule.weight, p.pattern(n.depth)}
	tails := make([]trieTail, 0, maxTails+1)
	for _, t := range n.tails.between(b, b) {
		if t.pattern != edited.pattern || t.rule.order != e.rule.order {
			tails = append(tails, t)
		}
	}
	if e.kind != removal {
		i := 0
		for i < len(tails) && tails[i].weight > edited.weight {
			i++
		}
		tails = slices.Insert(tails, i, edited)
	}
	if len(tails) > maxTails {
		n.children.Set(e.owner, b, burst(e.batch, tails))
		tails = nil
	}
	n.tails.replace(e.owner, b, tails)
}

// burst makes a node for tails that have become too many, as deep as they allow.
func burst(b *batch, tails []trieTail) *trieNode {
	first := tails[0].prefix()
	depth := first.depth()
	for i := range tails {
		p := tails[i].prefix()
		depth = min(depth, p.depth(), p.address.sharedBits(first.address)/8)
	}
	n := newTrieNode(b.owner, first.address, depth)
	for i := range tails {
		n = n.after(tails[i].prefix(), edit{b, tails[i].rule, insertion})
	}
	return n
}

// rebuildRuns brings runs up to date with ending. It waits for the commit, so
// that filling a node takes one rebuild and not one for each prefix.
func (n *trieNode) rebuildRuns() {
	n.stale, n.runEnds, n.runs = false, cow.ByteSet{}, nil
	if n.ending.Empty() {
		return
	}
	var winners [256]winner
	for key, l := range n.ending.From(0) {
		first, last := endingSpan(key)
		for b := int(first); b <= int(last); b++ {
			if l.weight > winners[b].weight {
				winners[b] = winner{l.first, l.weight}
			}
		}
	}
	count := 0
	for b := range winners {
		if b == 0xff || winners[b].rule != winners[b+1].rule {
			n.runEnds.Flip(uint8(b))
			winners[count] = winners[b]
			count++
		}
	}
	n.runs = make([]winner, count)
	copy(n.runs, winners[:])
}
