package measure

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"pepswitch/bench/internal/result"
	"pepswitch/flowtable"
)

// The subjects of the lookup measurements.
const (
	Single  = "single"
	Batched = "batched"
	GoMap   = "go-map"
)

// The operations on a DFT.
const (
	dftHit    = "DFT hit"
	dftMiss   = "DFT miss"
	dftInsert = "DFT insert"
)

// keyBatch is how many keys are made, and then looked up, at a time.
const keyBatch = 64

func lookupKey(name string, entries int, subject string) result.Key {
	return result.Key{Case: result.Case{Part: result.Lookup, Name: name, Entries: entries}, Subject: subject}
}

// timed returns a trial that repeats work, which does the given number of operations, for a run's duration.
func (o Options) timed(key result.Key, operations int, work func() error) trial {
	return trial{&result.Measurement{Key: key, Unit: result.Nanoseconds}, func(context.Context) (float64, error) {
		if err := work(); err != nil { // fills the caches
			return 0, err
		}
		for done, start := operations, time.Now(); ; done += operations {
			if err := work(); err != nil {
				return 0, err
			}
			if elapsed := time.Since(start); elapsed >= o.Duration {
				return float64(elapsed) / float64(done), nil
			}
		}
	}}
}

// DFT measures hits, misses and inserts in a full table of the given size, beside Go's map.
// Each figure includes choosing a flow at random and writing its addresses into a key.
func (o Options) DFT(ctx context.Context, entries int) ([]result.Measurement, error) {
	table, _, err := fillDFT(entries)
	if err != nil {
		return nil, err
	}
	defer table.Close()
	goMap, _ := fillMap(entries)
	runtime.GC()

	var found [keyBatch]*flowtable.Entry
	subjects := []struct {
		name string
		find func([]flowtable.FlowKey) int
	}{
		{Batched, func(keys []flowtable.FlowKey) (hits int) {
			table.LookupBatch(keys, found[:])
			for _, entry := range &found {
				if entry != nil {
					hits++
				}
			}
			return hits
		}},
		{Single, func(keys []flowtable.FlowKey) (hits int) {
			for i := range keys {
				if table.Lookup(&keys[i]) != nil {
					hits++
				}
			}
			return hits
		}},
		{GoMap, func(keys []flowtable.FlowKey) (hits int) {
			for i := range keys {
				if _, ok := goMap[keys[i]]; ok {
					hits++
				}
			}
			return hits
		}},
	}
	var trials []trial
	for _, name := range []string{dftHit, dftMiss} {
		for _, subject := range subjects {
			trials = append(trials, o.probeTrial(lookupKey(name, entries, subject.name), subject.find))
		}
	}
	return o.interleave(ctx, append(trials,
		o.insertTrial(lookupKey(dftInsert, entries, Single), func() (time.Duration, error) {
			table, elapsed, err := fillDFT(entries)
			if err == nil {
				table.Close()
			}
			return elapsed, err
		}),
		o.insertTrial(lookupKey(dftInsert, entries, GoMap), func() (time.Duration, error) {
			_, elapsed := fillMap(entries)
			return elapsed, nil
		})))
}

// probeTrial looks up random flows, and checks that all hit or all miss.
func (o Options) probeTrial(key result.Key, find func([]flowtable.FlowKey) int) trial {
	const batches = 256
	first, want := uint64(0), keyBatch
	if key.Name == dftMiss {
		first, want = uint64(key.Entries), 0
	}
	keys := make([]flowtable.FlowKey, keyBatch)
	for i := range keys {
		keys[i] = udpKey()
	}
	var state uint64
	return o.timed(key, batches*keyBatch, func() error {
		random, entries := state, uint64(key.Entries)
		for range batches {
			for i := range keys {
				random = random*6364136223846793005 + 1
				setFlow(&keys[i], first+(random>>32)*entries>>32)
			}
			if hits := find(keys); hits != want {
				return fmt.Errorf("%d of %d lookups hit, not %d", hits, len(keys), want)
			}
		}
		state = random
		return nil
	})
}

// insertTrial fills new tables for a run's duration. The time to make and free them is left out.
func (o Options) insertTrial(key result.Key, fill func() (time.Duration, error)) trial {
	return trial{&result.Measurement{Key: key, Unit: result.Nanoseconds}, func(context.Context) (float64, error) {
		defer runtime.GC() // now, and not during the next trial
		var total time.Duration
		for done, start := key.Entries, time.Now(); ; done += key.Entries {
			elapsed, err := fill()
			if total += elapsed; err != nil || time.Since(start) >= o.Duration {
				return float64(total) / float64(done), err
			}
		}
	}}
}

func udpKey() (key flowtable.FlowKey) {
	const udp = 17
	key.SetLink(1, 0, 0, false)
	key.SetTransport(udp, 0, false, 1024, 53)
	return key
}

func setFlow(key *flowtable.FlowKey, flow uint64) {
	key.Src.Lo, key.Dst.Lo = 0xc6120000|flow&0xffff, 0xc6130000|flow>>16
}

func fillDFT(entries int) (*flowtable.DFT, time.Duration, error) {
	table, err := flowtable.NewDFT(flowtable.DFTConfig{MaxFlows: entries})
	if err != nil {
		return nil, 0, err
	}
	key, actions := udpKey(), []flowtable.Action{{Type: flowtable.Output, Arg: 2}}
	start := time.Now()
	for flow := range uint64(entries) {
		setFlow(&key, flow)
		table.Insert(&key, flowtable.InsertFlow{}, 0, actions, 60, 0)
	}
	elapsed := time.Since(start)
	if held := table.Len(); held != entries {
		table.Close()
		return nil, 0, fmt.Errorf("the DFT took %d of %d flows", held, entries)
	}
	return table, elapsed, nil
}

// mapEntry is the least that a switch would keep for a flow.
type mapEntry struct {
	Packets, Bytes uint64
}

func fillMap(entries int) (map[flowtable.FlowKey]mapEntry, time.Duration) {
	table, key := make(map[flowtable.FlowKey]mapEntry, entries), udpKey()
	start := time.Now()
	for flow := range uint64(entries) {
		setFlow(&key, flow)
		table[key] = mapEntry{Packets: 1, Bytes: 60}
	}
	return table, time.Since(start)
}
