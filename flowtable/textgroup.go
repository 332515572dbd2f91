package flowtable

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

var groupTypeNames = []string{GroupAll: "all", GroupSelect: "select", GroupIndirect: "indirect", GroupFailover: "ff"}

// ParseGroup reads and validates one group in the syntax of ovs-ofctl add-group, such as
//
//	group_id=1,type=select,bucket=weight:2,actions=output:1,bucket=output:2
func ParseGroup(text string) (Group, error) { return readGroup(newScanner(text)) }

func readGroup(s *scanner) (Group, error) {
	var g Group
	var settings settingSet
	t, more := s.next()
	for ; more && t.key != "bucket"; t, more = s.next() {
		if err := cmp.Or(g.readSetting(t), settings.add(t)); err != nil {
			return Group{}, err
		}
	}
	if s.err == nil && (!slices.Contains(settings, "group_id") || !slices.Contains(settings, "type")) {
		return Group{}, errors.New("a group needs group_id= and type= before its buckets")
	}
	if g.Type != GroupSelect && slices.Contains(settings, "selection_method") {
		return Group{}, errors.New("only a group of type=select has a selection_method")
	}
	for more && len(g.Buckets) <= MaxBuckets { // Validate refuses the one too many
		b := Bucket{Weight: g.Type.defaultWeight(), WatchPort: PortAny, WatchGroup: GroupAny}
		var err error
		if more, err = b.read(s); err != nil {
			return Group{}, fmt.Errorf("bucket %d: %w", len(g.Buckets)+1, err)
		}
		g.Buckets = append(g.Buckets, b)
	}
	return g, cmp.Or(s.err, g.Validate())
}

func (g *Group) readSetting(t term) error {
	switch t.key {
	case "group_id":
		return readNumber(t, &g.ID)
	case "type":
		if t.value == "fast_failover" {
			t.value = "ff"
		}
		i := slices.Index(groupTypeNames, t.value)
		if i < 0 {
			return fmt.Errorf("group type %s is none of all, select, indirect and ff", excerpt(t.value))
		}
		g.Type = GroupType(i)
		return nil
	case "selection_method": // Both spread flows by weight, which is all that a rule can rely on.
		if t.value != "hash" && t.value != "dp_hash" {
			return fmt.Errorf("selection_method %s is neither hash nor dp_hash", excerpt(t.value))
		}
		return nil
	case "selection_method_param": // It only stirs the hash.
		return readNumber(t, new(uint64))
	case "fields":
		return errors.New("a select group always hashes all the addresses, labels and ports of a flow: remove fields")
	}
	return fmt.Errorf("a group takes group_id, type, selection_method and bucket, not %s", excerpt(t.key))
}

// defaultWeight is the weight of a bucket whose text gives none.
func (t GroupType) defaultWeight() uint16 {
	if t == GroupSelect {
		return 1
	}
	return 0
}

// read takes the terms of one bucket, and reports whether another follows.
func (b *Bucket) read(s *scanner) (more bool, err error) {
	list := actionReader{ports: s.ports}
	t, more := s.next()
	for ; more && t.key != "bucket"; t, more = s.next() {
		switch t.key {
		case "weight":
			err = readNumber(t, &b.Weight)
		case "watch_port":
			b.WatchPort, err = s.ports.parse(t.value)
			err = t.blame(err)
		case "watch_group":
			err = readNumber(t, &b.WatchGroup)
		case "actions", "action", "bucket_id": // only OpenFlow 1.5 numbers buckets
		default:
			err = list.read(t, s)
		}
		if err != nil {
			return false, err
		}
	}
	b.Actions, err = list.finish()
	return more, err
}

// String returns the group as ParseGroup reads it.
func (g *Group) String() string {
	var l termList
	l.addf("group_id=%d", g.ID)
	if int(g.Type) < len(groupTypeNames) {
		l.add("type=" + groupTypeNames[g.Type])
	}
	for i := range g.Buckets {
		b := &g.Buckets[i]
		var bucket termList
		if b.Weight != g.Type.defaultWeight() {
			bucket.addf("weight:%d", b.Weight)
		}
		if b.WatchPort != PortAny {
			bucket.add("watch_port:" + formatPort(b.WatchPort))
		}
		if b.WatchGroup != GroupAny {
			bucket.addf("watch_group:%d", b.WatchGroup)
		}
		bucket.add("actions=" + formatActions(b.Actions))
		l.add("bucket=" + string(bucket))
	}
	return string(l)
}
