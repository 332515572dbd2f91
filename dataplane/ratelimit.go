package dataplane

import (
	"sync/atomic"
	"time"
)

// rateLimit is a token bucket that workers share without a lock.
type rateLimit struct {
	interval, burst time.Duration
	paidUntil       atomic.Int64
}

// set allows a burst of a tenth of a second.
func (l *rateLimit) set(perSecond int) {
	l.interval, l.burst = time.Second/time.Duration(perSecond), time.Second/10
}

func (l *rateLimit) setWithBurst(perSecond, burst int) {
	l.set(perSecond)
	l.burst = time.Duration(burst-1)*l.interval + 1
}

func (l *rateLimit) admit(now time.Duration) bool {
	for {
		paid := l.paidUntil.Load()
		if time.Duration(paid)-now >= l.burst {
			return false
		}
		if l.paidUntil.CompareAndSwap(paid, max(paid, int64(now))+int64(l.interval)) {
			return true
		}
	}
}
