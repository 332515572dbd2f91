package openflow

import (
	"context"
	"fmt"
	"slices"
)

// Send sends messages and waits for nothing. Their errors go to OnMessage.
func (c *Client) Send(ctx context.Context, messages ...Message) error {
	return c.exchange(ctx, messages, nil)
}

// Do sends messages and then a barrier, and waits until they have taken effect.
// If the switch refused any, the error wraps the [*Error] of the first.
// With no messages it is a plain barrier.
func (c *Client) Do(ctx context.Context, messages ...Message) error {
	var first error
	refused := 0
	err := c.exchange(ctx, append(slices.Clip(messages), &BarrierRequest{}), func(i int, m Message) bool {
		if e, ok := m.(*Error); ok {
			if refused++; first == nil {
				first = fmt.Errorf("the switch refused message %d of %d: %w", i+1, len(messages), e)
			}
		}
		return i == len(messages)
	})
	switch {
	case err != nil:
		return err
	case refused > 1:
		return fmt.Errorf("%w (and %d more)", first, refused-1)
	}
	return first
}

// Bundle makes messages take effect in one atomic step, or not at all, and waits for that.
func (c *Client) Bundle(ctx context.Context, messages ...Message) error {
	const flags = BundleAtomic | BundleOrdered
	c.mu.Lock()
	c.lastXID++
	id := c.lastXID
	c.mu.Unlock()

	staged := []Message{&BundleControl{ID: id, Type: BundleOpen, Flags: flags}}
	for _, m := range messages {
		staged = append(staged, &BundleAdd{ID: id, Flags: flags, Message: m})
	}
	// A switch commits whatever it accepted, so learn of refusals first.
	if err := c.Do(ctx, staged...); err != nil {
		_ = c.Do(ctx, &BundleControl{ID: id, Type: BundleDiscard, Flags: flags}) // err says more
		return fmt.Errorf("filling a bundle: %w", err)
	}
	// The error that names the cause comes under the xid of the message that failed.
	if err := c.Do(ctx, &BundleControl{ID: id, Type: BundleCommit, Flags: flags}); err != nil {
		return fmt.Errorf("committing a bundle: %w", err)
	}
	return nil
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
	err := c.exchange(ctx, []Message{request}, func(_ int, m Message) bool {
		if refusal, ok := m.(*Error); ok {
			failure = refusal
		} else if part, ok := m.(R); !ok {
			failure = fmt.Errorf("the switch answered %T with %T", request, m)
		} else if failure == nil {
			failure = each(part)
		}
		return !continues(m)
	})
	if err != nil {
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
