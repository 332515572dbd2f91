package flowtable

import (
	"slices"

	"pepswitch/flowtable/internal/cow"
)

// with returns the trie in which p has these rules, or none if the list is empty. A nil node is an empty trie.
func (n *trieNode) with(b *batch, p prefix, rules ruleList) *trieNode {
	switch {
	case n == nil:
		n = &trieNode{owner: b.owner, address: p.address, depth: p.depth()}
	case p.depth() < n.depth || !n.spans(p.address):
		parent := &trieNode{owner: b.owner, address: p.address}
		parent.depth = min(p.depth(), p.address.sharedBits(n.address)/8)
		parent.children.Set(b.owner, n.address.byteAt(parent.depth), n)
		n = parent
	case n.owner != b.owner:
		c := *n
		c.owner = b.owner
		n = &c
	}

	at := p.address.byteAt(n.depth)
	if p.depth() == n.depth {
		n.setEnding(b, p, rules)
	} else if child := n.children.Get(at); child != nil {
		n.children.Set(b.owner, at, child.with(b, p, rules))
	} else {
		n.setTail(b, p, rules)
	}

	if !n.ending.Empty() || n.tails.Len() > 0 || n.children.Len() > 1 {
		return n
	}
	for only := range n.children.Between(0, 0xff) {
		return only
	}
	return nil
}

func (n *trieNode) setEnding(b *batch, p prefix, rules ruleList) {
	if rules.first == nil {
		n.ending.Delete(b.owner, endingKey(p))
	} else {
		n.ending.Set(b.owner, endingKey(p), weighedList{rules, rules.first.weight})
	}
	if !n.stale {
		n.stale = true
		b.stale = append(b.stale, n)
	}
}

func (n *trieNode) setTail(b *batch, p prefix, rules ruleList) {
	at := p.address.byteAt(n.depth)
	tails := make([]trieTail, 0, maxTails+1)
	for t := n.tails.Get(at); t != nil; t = t.next {
		if t.prefix() != p {
			tails = append(tails, *t)
		}
	}
	if rules.first != nil {
		added := trieTail{address: p.address, length: p.length, rules: rules, weight: rules.first.weight}
		i := 0
		for i < len(tails) && tails[i].weight > added.weight {
			i++
		}
		tails = slices.Insert(tails, i, added)
	}
	if len(tails) > maxTails {
		n.children.Set(b.owner, at, burst(b, tails))
		tails = nil
	}
	n.tails.Set(b.owner, at, link(tails))
}

// link copies tails into one allocation, and returns the first.
func link(tails []trieTail) *trieTail {
	linked := make([]trieTail, len(tails))
	var next *trieTail
	for i := len(tails) - 1; i >= 0; i-- {
		linked[i] = tails[i]
		linked[i].next, next = next, &linked[i]
	}
	return next
}

// burst makes a node for tails that have become too many, as deep as they allow.
func burst(b *batch, tails []trieTail) *trieNode {
	n := &trieNode{owner: b.owner, address: tails[0].address, depth: tails[0].prefix().depth()}
	for i := range tails {
		n.depth = min(n.depth, tails[i].prefix().depth(), n.address.sharedBits(tails[i].address)/8)
	}
	for i := range tails {
		n = n.with(b, tails[i].prefix(), tails[i].rules)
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
