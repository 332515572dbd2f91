package measure

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"time"

	"pepswitch/bench/internal/result"
	"pepswitch/bench/internal/traffic"
	"pepswitch/flowtable"
	"pepswitch/mpls"
)

// The operations on a CFT. MaskedName names one more.
const (
	PrefixLookup = "CFT prefixes"
	PrefixLoad   = "CFT prefixes, parse and load"
	LabelLookup  = "label"
)

const (
	// MaxMasks is how many different masks the rules of Masked can have.
	MaxMasks = 50

	lookupPackets = 1 << 18
	typeIPv4      = 0x0800
	protocolTCP   = 6
)

// MaskedName names the lookup among rules with that many different masks.
func MaskedName(masks int) string { return fmt.Sprintf("CFT rules under %d masks", masks) }

// An aclRule matches TCP by two prefixes, and by port unless that is 0.
type aclRule struct {
	src, dst       uint32
	srcLen, dstLen int
	port           uint16
}

type tcpPacket struct {
	src, dst uint32
	port     uint16
}

func (r aclRule) String() string {
	prefix := func(address uint32, length int) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(address >> 24), byte(address >> 16), byte(address >> 8), byte(address)}), length)
	}
	text := fmt.Sprintf("nw_dst=%s", prefix(r.dst, r.dstLen))
	if r.srcLen > 0 {
		text += fmt.Sprintf(",nw_src=%s", prefix(r.src, r.srcLen))
	}
	if r.port != 0 {
		return fmt.Sprintf("tcp,%s,tp_dst=%d", text, r.port)
	}
	return "ip," + text
}

// packet returns a packet that r matches, and that is random where r does not care.
func (r aclRule) packet(random *rand.Rand) tcpPacket {
	p := tcpPacket{src: r.src | random.Uint32()>>r.srcLen, dst: r.dst | random.Uint32()>>r.dstLen, port: r.port}
	if p.port == 0 {
		p.port = uint16(random.Uint32())
	}
	return p
}

func randomPrefix(random *rand.Rand, length int) uint32 {
	return random.Uint32() &^ (^uint32(0) >> length)
}

// Prefixes measures lookups among destination prefixes, and their loading from text. Half are /24, the
// rest /16 to /23, and the longest match has the highest priority.
func (o Options) Prefixes(ctx context.Context, rules int) ([]result.Measurement, error) {
	text, packets := ruleSet(rules, func(random *rand.Rand, _ int) (aclRule, int) {
		length := min(16+random.IntN(16), 24)
		return aclRule{dst: randomPrefix(random, length), dstLen: length}, length
	})
	lookup, err := o.cftTrial(LookupKey(PrefixLookup, rules, Single), text, packets)
	if err != nil {
		return nil, err
	}
	load := &result.Measurement{Key: LookupKey(PrefixLoad, rules, Single), Unit: result.Seconds}
	return o.interleave(ctx, []trial{lookup, {load, func(context.Context) (float64, error) {
		defer runtime.GC()
		start := time.Now()
		_, err := loadCFT(text, rules)
		return time.Since(start).Seconds(), err
	}}})
}

// Masked measures lookups among rules of random priority that are spread evenly over several masks.
func (o Options) Masked(ctx context.Context, rules, masks int) ([]result.Measurement, error) {
	lengths := []int{32, 24, 20, 16, 12}
	text, packets := ruleSet(rules, func(random *rand.Rand, n int) (aclRule, int) {
		mask := n % masks
		r := aclRule{srcLen: lengths[mask%5], dstLen: lengths[mask/5%5]}
		r.src, r.dst = randomPrefix(random, r.srcLen), randomPrefix(random, r.dstLen)
		if mask >= 25 {
			r.port = 1 + uint16(random.IntN(0xffff))
		}
		return r, random.IntN(1 << 16)
	})
	lookup, err := o.cftTrial(LookupKey(MaskedName(masks), rules, Single), text, packets)
	if err != nil {
		return nil, err
	}
	return o.interleave(ctx, []trial{lookup})
}

// ruleSet returns the text of count different rules, and packets for rules chosen at random.
func ruleSet(count int, draw func(random *rand.Rand, n int) (rule aclRule, priority int)) (string, []tcpPacket) {
	random := rand.New(rand.NewPCG(1, 1))
	var text strings.Builder
	var rules []aclRule
	for seen := map[aclRule]bool{}; len(rules) < count; {
		if rule, priority := draw(random, len(rules)); !seen[rule] {
			seen[rule], rules = true, append(rules, rule)
			fmt.Fprintf(&text, "priority=%d,%s,actions=insert_flow(idle_timeout=10),push_mpls:0x8847,set_field:%d->mpls_label,output:2\n",
				priority, rule, 100+len(rules)%1000)
		}
	}
	packets := make([]tcpPacket, lookupPackets)
	for i := range packets {
		packets[i] = rules[random.IntN(count)].packet(random)
	}
	return text.String(), packets
}

func loadCFT(text string, rules int) (*flowtable.Snapshot, error) {
	file, err := flowtable.ParseRules("generated rules", text)
	if err != nil {
		return nil, err
	}
	txn := flowtable.NewCFT().Begin(0)
	defer txn.Abort()
	if err := file.Install(txn); err != nil {
		return nil, err
	}
	table := txn.Commit(nil).Snapshot
	if table.Len(0) != rules {
		return nil, fmt.Errorf("the CFT took %d of %d rules", table.Len(0), rules)
	}
	return table, nil
}

var errMissed = errors.New("a lookup missed its rule")

func (o Options) cftTrial(key result.Key, text string, packets []tcpPacket) (trial, error) {
	table, err := loadCFT(text, key.Entries)
	runtime.GC()
	header := &flowtable.Header{InPort: 1, EthType: typeIPv4, IPProto: protocolTCP}
	return o.timed(key, len(packets), func() error {
		for _, p := range packets {
			header.IPv4Src, header.IPv4Dst, header.DstPort = p.src, p.dst, p.port
			if table.Lookup(0, header) == nil {
				return errMissed
			}
		}
		return nil
	}), err
}

// Labels measures lookups of random labels among the rules of the P workload.
func (o Options) Labels(ctx context.Context, count int) ([]result.Measurement, error) {
	spec := traffic.Spec{Workload: traffic.P, Flows: count}
	table, err := loadCFT(spec.Rules(traffic.Stateless), count)
	if err != nil {
		return nil, err
	}
	labels, nextFlow := make([]uint32, lookupPackets), spec.Order(1)
	for i := range labels {
		labels[i] = traffic.Label(nextFlow())
	}
	runtime.GC()
	return o.interleave(ctx, []trial{o.timed(LookupKey(LabelLookup, count, Single), len(labels), func() error {
		for _, label := range labels {
			if table.LookupLabel(0, mpls.EthTypeUnicast, label) == nil {
				return errMissed
			}
		}
		return nil
	})})
}
