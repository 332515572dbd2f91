package dataplane

import (
	"slices"
	"sync"
	"sync/atomic"

	"pepswitch/dataplane/internal/fastpath"
	"pepswitch/flowtable"
)

// An Observer hears what a controller would. Any member may be nil. The
// functions must not block or change the switch, and their arguments are valid
// only during the call.
type Observer struct {
	PacketIn func(*PacketIn) PacketInResult
	// Misses makes PacketIn hear of packets that match no rule in table 0, as in OpenFlow 1.0.
	Misses bool
	// Removed hears of the rules and flows that have flowtable.SendFlowRemoved.
	Removed func(*Removed)
	// AllFlows makes Removed hear of every pinned flow as well.
	AllFlows    bool
	PortChanged func(PortInfo, PortChange)
}

// Removed is a rule or a pinned flow that has ended.
type Removed struct {
	Rule   *flowtable.Rule
	Stats  flowtable.Stats
	Reason flowtable.RemovalReason
}

// Observe adds an observer. A call to it may still be running when cancel returns.
func (s *Switch) Observe(observer Observer) (cancel func()) {
	s.changeObservers(func(list []*Observer) []*Observer { return append(list, &observer) })
	return func() {
		s.changeObservers(func(list []*Observer) []*Observer {
			return slices.DeleteFunc(list, func(o *Observer) bool { return o == &observer })
		})
	}
}

func (s *Switch) changeObservers(edit func([]*Observer) []*Observer) {
	s.observers.changing.Lock()
	defer s.observers.changing.Unlock()
	s.observers.change(edit)
	s.tellKernel(func(fast *fastpath.Path) { fast.SetReportsMisses(s.observers.misses.Load()) })
}

// observers is a list that is copied to be changed.
type observers struct {
	changing sync.Mutex
	list     atomic.Pointer[[]*Observer]
	misses   atomic.Bool // one of them has Misses
}

func (l *observers) all() []*Observer {
	if list := l.list.Load(); list != nil {
		return *list
	}
	return nil
}

func (l *observers) change(edit func([]*Observer) []*Observer) {
	list := edit(slices.Clone(l.all()))
	l.list.Store(&list)
	l.misses.Store(slices.ContainsFunc(list, func(o *Observer) bool { return o.Misses }))
}

func (l *observers) wantAllFlows() bool {
	return slices.ContainsFunc(l.all(), func(o *Observer) bool { return o.AllFlows })
}

func (l *observers) removed(event *Removed) {
	for _, o := range l.all() {
		if o.Removed != nil && (o.AllFlows || event.Rule.Flags&flowtable.SendFlowRemoved != 0) {
			o.Removed(event)
		}
	}
}

func (s *Switch) portChanged(info PortInfo, change PortChange) {
	live := change != PortDeleted && info.LinkUp && !info.Config.Down
	if info.Number <= flowtable.MaxPort {
		s.tellKernel(func(fast *fastpath.Path) { fast.SetLive(info.Number, live) })
	}
	if !live && s.enter() {
		s.hosts.ForgetPort(info.Number)
		s.leave()
	}
	for _, o := range s.observers.all() {
		if o.PortChanged != nil {
			o.PortChanged(info, change)
		}
	}
}

// packetIn returns the best that any observer did with the packet.
func (l *observers) packetIn(event *PacketIn) PacketInResult {
	best := Unwanted
	for _, o := range l.all() {
		if o.PacketIn != nil && (o.Misses || !event.Unmatched) {
			if result := o.PacketIn(event); result == Delivered || best == Unwanted {
				best = result
			}
		}
	}
	return best
}
