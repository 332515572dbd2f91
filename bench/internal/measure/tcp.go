package measure

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
)

// MaxStreams is the most TCP streams in one run.
const MaxStreams = 256

const tcpBufferBytes = 256 << 10

// TCP measures the payload that TCP carries from one host to another, through those of kinds that suit the
// set-up. The hosts may use every CPU.
func (o Options) TCP(ctx context.Context, setup Setup, kinds []forwarder.Kind, streams int) ([]result.Measurement, error) {
	var trials []trial
	for _, subject := range o.subjects(kinds...) {
		if !slices.Contains(setup.Kinds(), subject.kind) || setup == Normal && subject.build != "" { // which may lack NORMAL
			continue
		}
		key := result.Key{Case: setup.Case(streams), Subject: subject.String()}
		hosts, err := rig.NewHosts(len(setup.rules(subject.kind)), setup == Tuned)
		if err != nil {
			return nil, err
		}
		defer hosts.Close()
		chain, err := o.startChain(ctx, hosts, setup, subject)
		if err != nil {
			chain.Close()
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		defer chain.Close()
		m, share := &result.Measurement{Key: key, Unit: result.Gbps}, new(fastShare)
		trials = append(trials, trial{m, func(ctx context.Context) (gbps float64, err error) {
			_, err = share.observe(ctx, chain, subject.kind, m, func() (err error) {
				gbps, err = o.transfer(ctx, hosts, streams)
				return err
			})
			return gbps, err
		}})
	}
	return o.interleave(ctx, trials)
}

// startChain starts and pauses the forwarders between the hosts. After an error it returns those that run.
func (o Options) startChain(ctx context.Context, hosts *rig.Hosts, setup Setup, s subject) (chain forwarder.Chain, err error) {
	config := forwarder.Config{In: rig.In, Out: rig.Out, Binary: o.binary(s)}
	if setup == Tuned {
		if config.CPUs, err = rig.Place(1); err != nil {
			return nil, err
		}
	}
	for i, rules := range setup.rules(s.kind) {
		config.Namespace, config.Rules = hosts.Switches[i], rules
		f, err := forwarder.Start(ctx, s.kind, config)
		if err != nil {
			return chain, err
		}
		chain = append(chain, f)
	}
	return chain, chain.Pause()
}

func (o Options) transfer(ctx context.Context, hosts *rig.Hosts, streams int) (float64, error) {
	var conns []net.Conn
	var pumps sync.WaitGroup
	defer pumps.Wait()
	defer func() {
		for _, conn := range conns {
			_ = conn.(*net.TCPConn).SetLinger(0) // or what is unsent would go on into the next run
			_ = conn.Close()
		}
	}()
	for range streams {
		client, server, err := hosts.Connect(ctx)
		if err != nil {
			return 0, err
		}
		conns = append(conns, client, server)
	}
	var received, sent atomic.Uint64
	failed := make(chan error, len(conns))
	for i := 0; i < len(conns); i += 2 {
		pumps.Go(func() { failed <- pump(conns[i].Write, &sent) })
		pumps.Go(func() { failed <- pump(conns[i+1].Read, &received) })
	}
	if err := sleep(ctx, settle); err != nil {
		return 0, err
	}
	bytes, err := o.perSecond(ctx, received.Load)
	if len(failed) > 0 {
		return 0, fmt.Errorf("a stream broke: %w", <-failed)
	}
	return bytes * 8 / 1e9, err
}

// pump reads or writes until that fails.
func pump(move func([]byte) (int, error), bytes *atomic.Uint64) error {
	buffer := make([]byte, tcpBufferBytes)
	for {
		n, err := move(buffer)
		if bytes.Add(uint64(n)); err != nil {
			return err
		}
	}
}
