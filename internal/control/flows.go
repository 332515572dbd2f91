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
	"strings"
	"time"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/rulefile"
	"pepswitch/internal/textfile"
)

// An Entry is a rule, a pinned flow, a group or a meter.
type Entry struct {
	Kind string `json:"kind"` // rule, flow, group or meter
	// Text is the entry as a line of a rule file.
	Text       string  `json:"text"`
	Packets    uint64  `json:"packets"`
	Bytes      uint64  `json:"bytes"`
	AgeSeconds float64 `json:"age_seconds"`
	*RuleParts
}

// RuleParts is what only rules and flows have.
type RuleParts struct {
	Table       uint8   `json:"table"`
	Priority    uint16  `json:"priority"`
	Cookie      string  `json:"cookie"` // in hexadecimal, since many JSON readers round 64 bits
	Match       string  `json:"match"`
	Actions     string  `json:"actions"`
	IdleSeconds float64 `json:"idle_seconds"`
}

// Entries yields what filter selects; pinned flows only if it names table 200. With no filter, meters and groups come first.
func (c *Client) Entries(ctx context.Context, filter string) iter.Seq2[Entry, error] {
	return stream[Entry](ctx, c, request{method: http.MethodGet, path: "/flows", query: url.Values{"filter": {filter}}})
}

func (s *Server) entries(r *http.Request) (iter.Seq[Entry], error) {
	text := r.FormValue("filter")
	filter, err := rulefile.PortNames(s.Switch).ParseFilter(text)
	if err != nil {
		return nil, err
	}
	if filter.Table == flowtable.DFTTable {
		return func(yield func(Entry) bool) {
			for flow := range s.Switch.Flows(filter) {
				if !yield(ruleEntry("flow", &flow.Rule, flow.Stats, s.Switch.Now())) {
					return
				}
			}
		}, nil
	}

	snapshot, now := s.Switch.Rules(), s.Switch.Now()
	var first []Entry
	if text == "" {
		for meter := range snapshot.Meters() {
			first = append(first, entry("meter", meter.String(), meter.Stats(), now))
		}
		for group := range snapshot.Groups() {
			first = append(first, entry("group", group.String(), group.Stats(), now))
		}
	}
	rules := slices.SortedStableFunc(snapshot.Rules(filter), func(a, b *flowtable.Rule) int {
		return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(b.Priority, a.Priority))
	})
	return func(yield func(Entry) bool) {
		for _, entry := range first {
			if !yield(entry) {
				return
			}
		}
		for _, rule := range rules {
			if !yield(ruleEntry("rule", rule, rule.Stats(), s.Switch.Now())) {
				return
			}
		}
	}, nil
}

func entry(kind, text string, stats flowtable.Stats, now time.Duration) Entry {
	return Entry{Kind: kind, Text: text, Packets: stats.Packets, Bytes: stats.Bytes, AgeSeconds: max(now-stats.Created, 0).Seconds()}
}

func ruleEntry(kind string, rule *flowtable.Rule, stats flowtable.Stats, now time.Duration) Entry {
	e := entry(kind, rule.String(), stats, now)
	e.RuleParts = &RuleParts{
		Table: rule.Table, Priority: rule.Priority, Cookie: fmt.Sprintf("%#x", rule.Cookie),
		Match: rule.Match.String(), Actions: rule.Instructions.String(), IdleSeconds: max(now-stats.Used, 0).Seconds(),
	}
	return e
}

// Changed counts what a command installed or deleted.
type Changed struct {
	Rules  int `json:"rules"`
	Groups int `json:"groups"`
	Meters int `json:"meters"`
	// Pinned says that Rules counts pinned flows.
	Pinned bool `json:"pinned,omitempty"`
}

// Add installs the text of a rule file, all or nothing; name stands for it in errors.
func (c *Client) Add(ctx context.Context, name, text string) (Changed, error) {
	return call[Changed](ctx, c, request{http.MethodPost, "/flows", url.Values{"name": {name}}, text})
}

// Replace is like Add, but in the same step removes the rules, groups and meters that the text lacks.
func (c *Client) Replace(ctx context.Context, name, text string) (Changed, error) {
	return call[Changed](ctx, c, request{http.MethodPut, "/flows", url.Values{"name": {name}}, text})
}

func (s *Server) install(how func(*dataplane.Switch, *flowtable.RuleFile) error) func(*http.Request) (Changed, error) {
	return func(r *http.Request) (Changed, error) {
		name := r.URL.Query().Get("name")
		text, err := textfile.ReadFrom(name, r.Body, flowtable.MaxFileBytes)
		if err != nil {
			return Changed{}, err
		}
		file, err := rulefile.PortNames(s.Switch).ParseRules(name, text)
		if err != nil {
			return Changed{}, err
		}
		defer s.Switch.Barrier()
		return Changed{Rules: len(file.Rules), Groups: len(file.Groups), Meters: len(file.Meters)}, how(s.Switch, file)
	}
}

// Delete removes what Entries yields for a filter of rules. The filters group_id=N and meter=N remove a group or a
// meter, with the rules and flows that use it.
func (c *Client) Delete(ctx context.Context, filter string) (Changed, error) {
	return call[Changed](ctx, c, request{method: http.MethodDelete, path: "/flows", query: url.Values{"filter": {filter}}})
}

func (s *Server) delete(r *http.Request) (deleted Changed, err error) {
	text := r.FormValue("filter")
	defer s.Switch.Barrier()
	err = s.Switch.Update(func(txn *dataplane.Txn) error {
		before := s.Switch.Rules()
		key, value, _ := strings.Cut(strings.ToLower(strings.TrimSpace(text)), "=")
		number, notNumber := strconv.ParseUint(value, 0, 32)
		switch id := uint32(number); {
		case key == "group_id" && notNumber == nil && before.Group(id) != nil:
			deleted = Changed{Groups: 1, Rules: count(before.Rules(flowtable.Filter{Table: flowtable.AllTables, HasOutGroup: true, OutGroup: id}))}
			return txn.DeleteGroup(id)
		case key == "meter" && notNumber == nil && before.Meter(id) != nil:
			deleted = Changed{Meters: 1, Rules: before.MeterReferences(id)}
			return txn.DeleteMeter(id)
		case key == "group_id" || key == "meter":
			return fmt.Errorf("the switch has no %s", text)
		}

		filter, err := rulefile.PortNames(s.Switch).ParseFilter(text)
		if err != nil {
			return err
		}
		if filter.Table == flowtable.DFTTable {
			deleted.Pinned = true
			deleted.Rules, _ = s.Switch.SumFlows(filter)
			return txn.Delete(filter)
		}
		deleted.Rules = count(before.Rules(filter))
		return txn.DeleteRules(filter)
	})
	return deleted, err
}

func count[T any](items iter.Seq[T]) (n int) {
	for range items {
		n++
	}
	return n
}
