package ofagent

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"pepswitch/flowtable"
	"pepswitch/internal/testenv"
	of "pepswitch/openflow"
)

func (p *peer) control(id uint32, typ of.BundleType) {
	p.t.Helper()
	if got := ask[*of.BundleControl](p, &of.BundleControl{ID: id, Type: typ}); got.ID != id || got.Type != typ+1 {
		p.t.Fatalf("got %+v", got)
	}
}

func (r *rig) client() *of.Client {
	stream, err := of.Dial(r.t.Context(), r.socket, nil)
	testenv.Check(r.t, err)
	client, err := of.NewClient(r.t.Context(), stream, of.ClientConfig{})
	testenv.Check(r.t, err)
	return client
}

func TestBundleTakesEffectAtCommit(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	p.control(1, of.BundleOpen)
	p.do(&of.BundleAdd{ID: 1, Message: &of.GroupMod{}}, &of.BundleAdd{ID: 1, Message: hostRule(1, of.ToGroup(0))},
		&of.BundleAdd{ID: 2, Message: hostRule(2)})
	p.control(1, of.BundleClose)
	if p.count(0) != 0 {
		t.Error("a rule is there before the commit")
	}
	p.control(1, of.BundleCommit)
	p.control(2, of.BundleDiscard)
	if n := p.count(0); n != 1 {
		t.Errorf("%d rules", n)
	}
	p.refused(&of.BundleControl{ID: 1, Type: of.BundleCommit}, of.ErrBundleID)
	p.refused(&of.BundleControl{ID: 2, Type: of.BundleCommit}, of.ErrBundleID)
}

func TestFailedBundleChangesNothing(t *testing.T) {
	r := newRig(t, Config{})
	p := r.dial(of.V13)
	p.do(hostRule(1))
	got := p.exchange(&of.BundleAdd{Message: deleteAll()}, &of.BundleAdd{Message: pinnedFlow(1)},
		&of.BundleAdd{Message: hostRule(2, of.ToGroup(5))}, &of.BundleControl{Type: of.BundleCommit})
	if len(got) != 2 || got[0].xid != p.xid-2 || as[*of.Error](t, got[0]).Code != of.ErrActionOutGroup ||
		got[1].xid != p.xid-1 || as[*of.Error](t, got[1]).Code != of.ErrBundleFailed {
		t.Errorf("got %+v", got)
	}

	client := r.client()
	for want, bad := range map[of.ErrorCode]of.Message{
		of.ErrActionOutGroup: hostRule(2, of.ToGroup(5)), of.ErrBundleMessageUnsupported: &of.RoleRequest{},
	} {
		if err := client.Bundle(t.Context(), deleteAll(), bad); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	if p.count(0) != 1 || p.count(of.TableDFT) != 0 {
		t.Error("the tables changed")
	}
}

func TestBundleMisuse(t *testing.T) {
	p := newRig(t, Config{}).dial(of.V13)
	for _, test := range []struct {
		closed bool
		refusal
	}{
		{false, refusal{&of.BundleControl{Type: of.BundleOpen}, of.ErrBundleID}},
		{false, refusal{&of.BundleControl{Type: of.BundleCommit, Flags: of.BundleAtomic}, of.ErrBundleFlags}},
		{false, refusal{&of.BundleAdd{Flags: of.BundleAtomic, Message: hostRule(1)}, of.ErrBundleFlags}},
		{true, refusal{&of.BundleAdd{Message: hostRule(1)}, of.ErrBundleClosed}},
		{true, refusal{&of.BundleControl{Type: of.BundleClose}, of.ErrBundleClosed}},
	} {
		if p.control(0, of.BundleOpen); test.closed {
			p.control(0, of.BundleClose)
		}
		p.refused(test.message, test.want)
		p.refused(&of.BundleControl{Type: of.BundleDiscard}, of.ErrBundleID) // the misuse has discarded it
	}
	p.refused(&of.BundleControl{Type: of.BundleOpenReply}, of.ErrBundleType)
	p.refused(&of.BundleControl{Flags: 4}, of.ErrBundleFlags)
}

func TestBundleLimits(t *testing.T) {
	if !testenv.UnderCap(t, 400, 20*time.Second) {
		return
	}
	p := newRig(t, Config{}).dial(of.V13)
	for id := range uint32(maxBundles) {
		p.control(id, of.BundleOpen)
	}
	p.refused(&of.BundleControl{ID: maxBundles}, of.ErrOutOfBundles)
	p.refused(&of.BundleAdd{ID: maxBundles, Message: hostRule(1)}, of.ErrOutOfBundles)

	const size = 16 << 10
	large := add(1, nil, slices.Repeat([]of.Action{of.Output(1)}, (size-64)/16)...)
	for i := range uint32(maxBundleBytes / size) {
		p.send(&of.BundleAdd{ID: min(i, 1), Message: large})
	}
	p.do()
	p.refused(&of.BundleAdd{ID: 1, Message: &of.GroupMod{}}, of.ErrBundleTooLarge)
	p.refused(&of.BundleControl{ID: 1, Type: of.BundleCommit}, of.ErrBundleFailed)
	if p.count(0) != 0 {
		t.Error("part of a bundle was applied")
	}
	p.do(&of.BundleAdd{ID: 0, Message: large})
	p.control(0, of.BundleCommit)
}

func TestBundleWithPortModAndPacketOut(t *testing.T) {
	r := newRig(t, Config{})
	client := r.client()
	out := &of.PacketOut{BufferID: of.NoBuffer, InPort: 1, Actions: []of.Action{of.Output(of.PortTable)}, Data: udpFrame(1, 60)}
	block := &of.PortMod{Port: 3, MAC: r.sw.Ports()[2].MAC, Config: of.PortNoForward, Mask: of.PortNoForward}
	if err := client.Bundle(t.Context(), add(1, nil, of.Output(2)), with(out, func(m *of.PacketOut) { m.Data = m.Data[:1] })); !errors.Is(err, of.ErrBadPacket) {
		t.Errorf("got %v", err)
	}
	if err := client.Bundle(t.Context(), block); !errors.Is(err, of.ErrBundleMessageUnsupported) || r.sw.Rules().Len(0) != 0 {
		t.Errorf("a port change in an atomic bundle gave %v", err)
	}
	testenv.Check(t, client.Bundle(t.Context(), &of.GroupMod{}, add(1, nil, of.Output(2)), out, with(out, func(m *of.PacketOut) { m.Actions = []of.Action{of.ToGroup(0)} })))
	r.forwarded(2)

	testenv.Check(t, client.Do(t.Context(), &of.BundleAdd{Message: block}, &of.BundleControl{Type: of.BundleCommit}))
	if !r.sw.Ports()[2].Config.NoForward {
		t.Error("the port did not change")
	}
}

func TestNobodySeesHalfABundle(t *testing.T) {
	r := newRig(t, Config{})
	client := r.client()
	replace := func(port uint32) {
		testenv.Check(t, client.Bundle(t.Context(), deleteAll(), hostRule(1, of.Output(port)), hostRule(2, of.Output(port))))
	}
	replace(1)
	done := make(chan struct{})
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			rules := slices.Collect(r.sw.Rules().Rules(flowtable.Filter{}))
			if len(rules) != 2 || rules[0].Instructions.Apply[0] != rules[1].Instructions.Apply[0] {
				t.Errorf("saw %v", rules)
				return
			}
			select {
			case <-done:
				return
			default:
			}
		}
	})
	defer watcher.Wait()
	defer close(done)
	for port := range uint32(100) {
		replace(port + 1)
	}
}
