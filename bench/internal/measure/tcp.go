package measure

import (
	"context"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"pepswitch/bench/internal/forwarder"
	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/rig"
)

// MaxStreams is the most TCP streams in one run.
const MaxStreams = 256

const tcpBufferBytes = 256 << 10

// TCPEntry is one forwarder between two hosts.
type TCPEntry struct {
	Kind    forwarder.Kind
	Streams int
	// Untouched leaves the hosts' veths as the kernel made them. Otherwise checksum offload is off, as
	// Open vSwitch needs, and GRO is on, as XDP needs.
	Untouched bool
}

// Key returns the key of the entry's measurement.
func (e TCPEntry) Key() result.Key {
	name := fmt.Sprintf("%d streams", e.Streams)
	if e.Streams == 1 {
		name = "one stream"
	}
	if e.Untouched {
		name += ", default veths"
	}
	return result.Key{Case: result.Case{Part: result.TCP, Name: name}, Subject: string(e.Kind)}
}

// TCPEntries returns the entries that it makes sense to compare, for those of the forwarders given.
func TCPEntries(kinds []forwarder.Kind, streams int) []TCPEntry {
	var tuned, untouched []TCPEntry
	for _, kind := range kinds {
		usesOffloads := kind == forwarder.Bridge || kind == forwarder.OVSTSO
		if !usesOffloads {
			tuned = append(tuned, TCPEntry{Kind: kind, Streams: streams})
		}
		if usesOffloads || kind == forwarder.Pepswitch {
			untouched = append(untouched, TCPEntry{Kind: kind, Streams: streams, Untouched: true})
		}
	}
	return append(tuned, untouched...)
}

// TCP measures the payload that TCP carries from one host to another. The hosts may use every CPU.
func (o Options) TCP(ctx context.Context, entries []TCPEntry) ([]result.Measurement, error) {
	cpus, err := rig.Place(1)
	if err != nil {
		return nil, err
	}
	var trials []trial
	for _, entry := range entries {
		hosts, err := rig.NewHosts(!entry.Untouched)
		if err != nil {
			return nil, err
		}
		defer hosts.Close()
		f, err := forwarder.Start(ctx, entry.Kind, forwarder.Config{
			Namespace: hosts.Switch, In: rig.In, Out: rig.Out, CPUs: cpus, Rules: tcpRules(entry.Kind), Binary: o.Binary,
		})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", entry.Key(), err)
		}
		defer f.Close()
		if err := f.Pause(); err != nil {
			return nil, err
		}
		m, share := &result.Measurement{Key: entry.Key(), Unit: result.Gbps}, new(fastShare)
		trials = append(trials, trial{m, func(ctx context.Context) (gbps float64, err error) {
			_, err = share.observe(ctx, f, entry.Kind, m, func() (err error) {
				gbps, err = o.transfer(ctx, hosts, entry.Streams)
				return err
			})
			return gbps, err
		}})
	}
	return o.interleave(ctx, trials)
}

// tcpRules join the two ports. Hosts take no labels, so pepswitch pins each flow and leaves its frames alone.
func tcpRules(kind forwarder.Kind) string {
	rules := "priority=1,in_port=1,actions=output:2\npriority=1,in_port=2,actions=output:1\n"
	if kind.IsPepswitch() {
		rules += "ip,in_port=1,actions=insert_flow(idle_timeout=10),output:2\nip,in_port=2,actions=insert_flow(idle_timeout=10),output:1\n"
	}
	return rules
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
