package openflow

import (
	"context"
	"fmt"
	"slices"
)

// Send sends messages and waits for nothing. Their errors go to OnMessage.
func (c *Client) Send(ctx context.Context, messages ...Message) error {
	return c.write(ctx, c.begin(len(messages), nil).first, messages)
}

// refusals remembers the first error among the replies to a run of messages.
type refusals struct {
	first *Error
	index int
}

func (r *refusals) note(index int, m Message) {
	if e, ok := m.(*Error); ok && r.first == nil {
		r.first, r.index = e, index
	}
}

func (r *refusals) err(messages int) error {
	switch {
	case r.first == nil:
		return nil
	case r.index >= messages:
		return fmt.Errorf("the switch refused: %w", r.first)
	}
	return fmt.Errorf("the switch refused message %d of %d: %w", r.index+1, messages, r.first)
}

// Do sends messages and then a barrier, and waits until they have taken effect.
// If the switch refused any, the error wraps the [*Error] of the first.
// With no messages it is a plain barrier.
func (c *Client) Do(ctx context.Context, messages ...Message) error {
	var refused refusals
	w := c.begin(len(messages)+1, func(i int, m Message) bool {
		refused.note(i, m)
		return i == len(messages)
	})
	err := c.exchange(ctx, w, 0, append(slices.Clip(messages), &BarrierRequest{})...)
	if c.forget(w); err != nil {
		return err
	}
	return refused.err(len(messages))
}

// Bundle makes messages take effect in one atomic step, or not at all, and waits for that.
// If the switch refused any, the error wraps the [*Error] of the first.
func (c *Client) Bundle(ctx context.Context, messages ...Message) error {
	const flags = BundleAtomic | BundleOrdered
	var refused refusals
	// The xids are those of the open, the messages, a barrier, and the commit or discard.
	barrier := len(messages) + 1
	w := c.begin(barrier+2, func(i int, m Message) bool {
		if i == 0 {
			refused.note(barrier, m)
		} else {
			refused.note(i-1, m)
		}
		return i >= barrier
	})
	staged := []Message{&BundleControl{ID: w.first, Type: BundleOpen, Flags: flags}}
	for _, m := range messages {
		staged = append(staged, &BundleAdd{ID: w.first, Flags: flags, Message: m})
	}
	// A switch commits whatever it has accepted, so learn of refusals first.
	err := c.exchange(ctx, w, 0, append(staged, &BarrierRequest{})...)
	if err == nil {
		end := &BundleControl{ID: w.first, Type: BundleCommit, Flags: flags}
		w.mu.Lock()
		if refused.first != nil {
			end.Type = BundleDiscard
		}
		w.mu.Unlock()
		err = c.exchange(ctx, w, barrier+1, end)
	}
	if c.forget(w); err != nil {
		return err
	}
	return refused.err(len(messages))
}

// Ask sends a request and returns its reply, which must be one message of type R.
// A refusal is returned as an [*Error].
func Ask[R Message](ctx context.Context, c *Client, request Message) (R, error) {
	var reply R
	err := AskParts(ctx, c, request, func(part R) error {
		if reply = part; continues(part) {
			return fmt.Errorf("the reply to %T has several parts: use AskParts", request)
		}
		return nil
	})
	return reply, err
}

// AskParts sends a request and calls each for every part of its reply. each runs on
// the goroutine that reads, so it must not wait for another reply. After it returns an error,
// the remaining parts are skipped.
func AskParts[R Message](ctx context.Context, c *Client, request Message, each func(R) error) error {
	var failure error
	w := c.begin(1, func(_ int, m Message) bool {
		if refusal, ok := m.(*Error); ok {
			failure = refusal
		} else if part, ok := m.(R); !ok {
			failure = fmt.Errorf("the switch answered %T with %T", request, m)
		} else if failure == nil {
			failure = each(part)
		}
		return !continues(m)
	})
	err := c.exchange(ctx, w, 0, request)
	if c.forget(w); err != nil {
		return err
	}
	return failure
}

// Flows returns the rules that request selects.
func (c *Client) Flows(ctx context.Context, request *FlowStatsRequest) ([]FlowStats, error) {
	var flows []FlowStats
	err := AskParts(ctx, c, request, func(part *FlowStatsReply) error {
		flows = append(flows, part.Flows...)
		return nil
	})
	return flows, err
}

// Ports returns the switch's ports.
func (c *Client) Ports(ctx context.Context) ([]Port, error) {
	if c.conn.version == V10 {
		features, err := Ask[*FeaturesReply](ctx, c, &FeaturesRequest{})
		if err != nil {
			return nil, err
		}
		return features.Ports, nil
	}
	var ports []Port
	err := AskParts(ctx, c, &PortDescRequest{}, func(part *PortDescReply) error {
		ports = append(ports, part.Ports...)
		return nil
	})
	return ports, err
}

// PortStats returns the counters of every port.
func (c *Client) PortStats(ctx context.Context) ([]PortStats, error) {
	var ports []PortStats
	err := AskParts(ctx, c, &PortStatsRequest{Port: PortAny}, func(part *PortStatsReply) error {
		ports = append(ports, part.Ports...)
		return nil
	})
	return ports, err
}
