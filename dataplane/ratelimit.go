package dataplane

import (
	"sync/atomic"
	"time"
)

// rateLimit is a token bucket that workers share without a lock. It allows a burst of a tenth of a second.
type rateLimit struct {
	interval  time.Duration
	paidUntil atomic.Int64
}

func (l *rateLimit) set(perSecond int) { l.interval = time.Second / time.Duration(perSecond) }

func (l *rateLimit) admit(now time.Duration) bool {
	for {
		paid := l.paidUntil.Load()
		if time.Duration(paid)-now >= time.Second/10 {
			return false
		}
		if l.paidUntil.CompareAndSwap(paid, max(paid, int64(now))+int64(l.interval)) {
			return true
		}
	}
}
