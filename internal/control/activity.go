package control

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"
)

// Limits on a request for activity.
const (
	MinInterval = 100 * time.Millisecond
	MaxRows     = 1000
)

// Activity is a switch's traffic over one interval.
type Activity struct {
	Name    string  `json:"name"`
	Seconds float64 `json:"seconds"`
	// FastShare is the part of the received packets, from 0 to 1, that the fast path handled alone.
	FastShare   float64        `json:"fast_share"`
	PinnedFlows int            `json:"pinned_flows"`
	NewFlows    float64        `json:"new_flows_per_second"`
	Ports       []PortActivity `json:"ports"`
	// Labels and Flows hold the largest by bits a second, largest first.
	Labels []LabelActivity `json:"labels"`
	Flows  []FlowActivity  `json:"flows"`
	Drops  []DropActivity  `json:"drops"`
}

// A Rate is traffic a second.
type Rate struct {
	Packets float64 `json:"packets_per_second"`
	Bits    float64 `json:"bits_per_second"`
}

// PortActivity is the traffic of one port.
type PortActivity struct {
	Number    uint32  `json:"number"`
	Name      string  `json:"name"`
	Rx        Rate    `json:"rx"`
	Tx        Rate    `json:"tx"`
	FastShare float64 `json:"fast_share"`
}

// LabelActivity is the traffic that matched a label, and that was given it. Bits count frames as they arrived.
type LabelActivity struct {
	Label   uint32 `json:"label"`
	Matched Rate   `json:"matched"`
	Set     Rate   `json:"set"`
}

// FlowActivity is the traffic of one pinned flow.
type FlowActivity struct {
	Match   string `json:"match"`
	Actions string `json:"actions"`
	Rate
}

// DropActivity is the packets dropped for one reason.
type DropActivity struct {
	Name    string  `json:"name"`
	Packets float64 `json:"packets_per_second"`
}

// Watch yields the activity of each interval, with at most rows labels and flows, until ctx ends.
func (c *Client) Watch(ctx context.Context, interval time.Duration, rows int) iter.Seq2[Activity, error] {
	query := url.Values{"interval": {interval.String()}, "rows": {fmt.Sprint(rows)}}
	return stream[Activity](ctx, c, request{method: http.MethodGet, path: "/activity", query: query})
}

func (s *Server) watch(r *http.Request) (iter.Seq[Activity], error) {
	interval, intervalErr := time.ParseDuration(r.FormValue("interval"))
	rows, rowsErr := strconv.Atoi(r.FormValue("rows"))
	if intervalErr != nil || rowsErr != nil || interval < MinInterval || rows < 1 || rows > MaxRows {
		return nil, fmt.Errorf("want an interval of at least %v, and 1 to %d rows", MinInterval, MaxRows)
	}
	return func(yield func(Activity) bool) {
		sampler := newSampler(s, rows)
		for {
			select {
			case <-r.Context().Done():
				return
			case <-time.After(interval):
			}
			if !yield(sampler.sample()) {
				return
			}
		}
	}, nil
}

// A sampler turns counters into rates.
type sampler struct {
	server  *Server
	rows    int
	state   State
	traffic *trafficCounter
}

func newSampler(server *Server, rows int) *sampler {
	s := &sampler{server, rows, server.State(), newTrafficCounter(server.Switch, rows)}
	s.traffic.count()
	return s
}

func (s *sampler) sample() Activity {
	before, state := s.state, s.server.State()
	s.state = state
	seconds := state.UptimeSeconds - before.UptimeSeconds
	pinnedBefore, _ := before.Count("flow_pinned")
	pinned, _ := state.Count("flow_pinned")
	activity := Activity{
		Name: state.Name, Seconds: seconds, PinnedFlows: state.DFT.Active, NewFlows: float64(pinned-pinnedBefore) / seconds,
		Drops: []DropActivity{},
	}

	var received, fast uint64
	activity.Ports = convert(state.Ports, func(port Port) PortActivity {
		var old Port
		if i := slices.IndexFunc(before.Ports, func(p Port) bool { return p.Number == port.Number }); i >= 0 {
			old = before.Ports[i]
		}
		rx := tally{port.RxPackets, port.RxBytes}.since(tally{old.RxPackets, old.RxBytes})
		tx := tally{port.TxPackets, port.TxBytes}.since(tally{old.TxPackets, old.TxBytes})
		fastRx := tally{packets: port.FastRxPackets}.since(tally{packets: old.FastRxPackets}).packets
		received, fast = received+rx.packets, fast+fastRx
		return PortActivity{port.Number, port.Name, rx.per(seconds), tx.per(seconds), share(fastRx, rx.packets)}
	})
	activity.FastShare = share(fast, received)
	for i, drop := range state.Drops {
		if old := before.Drops[i].Value; drop.Value > old {
			activity.Drops = append(activity.Drops, DropActivity{drop.Name, float64(drop.Value-old) / seconds})
		}
	}

	labels, flows := s.traffic.count()
	activity.Flows = convert(flows, func(f flowTally) FlowActivity { return FlowActivity{f.match, f.actions, f.per(seconds)} })
	slices.SortFunc(labels, func(a, b labelTally) int {
		return cmp.Or(cmp.Compare(b.matched.bytes+b.set.bytes, a.matched.bytes+a.set.bytes), cmp.Compare(a.label, b.label))
	})
	activity.Labels = convert(labels[:min(len(labels), s.rows)], func(l labelTally) LabelActivity {
		return LabelActivity{l.label, l.matched.per(seconds), l.set.per(seconds)}
	})
	return activity
}

func share(part, whole uint64) float64 { return min(float64(part)/float64(max(whole, 1)), 1) }
