package flowtable

import (
	"errors"
	"testing"
	"time"
)

// fatalTester is a *testing.T, a *testing.B or a *rapid.T.
type fatalTester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func mustSucceed(t fatalTester, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}

// causeOf returns 0 for a nil error.
func causeOf(err error) Cause {
	if err == nil {
		return 0
	}
	refusal, _ := errors.AsType[*Error](err)
	return refusal.Cause
}

func expectCause(t fatalTester, err error, want Cause) {
	t.Helper()
	if got := causeOf(err); got != want {
		t.Fatalf("got cause %d (%v), want %d", got, err, want)
	}
}

// with returns m with one more field, masked if a mask is given.
func (m Match) with(f Field, value uint64, mask ...uint64) Match {
	var err error
	if len(mask) == 0 {
		err = m.Set(f, Value{Lo: value})
	} else {
		err = m.SetMasked(f, Value{Lo: value & mask[0]}, Value{Lo: mask[0]})
	}
	if err != nil {
		panic(err)
	}
	return m
}

func ofType(ethType uint64) Match { return Match{}.with(EthType, ethType) }

func toIPv4(address uint32, length int) Match {
	return ofType(typeIPv4).with(IPv4Dst, uint64(address), uint64(^uint32(0)<<(32-length)))
}

func toIPv6(address Value, length int) Match {
	m := ofType(typeIPv6)
	mask := Value{Hi: ^uint64(0) << max(64-length, 0), Lo: ^uint64(0) << (128 - length)}
	if err := m.SetMasked(IPv6Dst, address.masked(mask), mask); err != nil {
		panic(err)
	}
	return m
}

func onLabel(label uint32) Match { return ofType(typeMPLS).with(MPLSLabel, uint64(label)) }

func applying(actions ...Action) Instructions { return Instructions{Apply: actions} }

func sendTo(port uint32) Action { return Action{Type: Output, Arg: port} }

func viaGroup(id uint32) Action { return Action{Type: ToGroup, Arg: id} }

func exactly(r *Rule) Filter {
	return Filter{Table: r.Table, Strict: true, Match: r.Match, Priority: r.Priority}
}

func commitTo(c *CFT, now time.Duration, edit func(*Txn)) *Change {
	tx := c.Begin(now)
	defer tx.Abort()
	edit(tx)
	return tx.Commit(nil)
}

func install(t testing.TB, c *CFT, now time.Duration, rules ...Rule) *Change {
	t.Helper()
	return commitTo(c, now, func(tx *Txn) {
		for i := range rules {
			mustSucceed(t, tx.Add(rules[i]))
		}
	})
}
