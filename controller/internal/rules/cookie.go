// Package rules builds every rule that the controller installs, and recognises them when they are read back.
// docs/controller.md shows the tables as a whole.
package rules

import (
	"crypto/sha256"
	"encoding/binary"

	"pepswitch/mpls"
	"pepswitch/openflow"
)

// A cookie is a mark (8 bits), a Kind (4) and a payload (52). The payload of a label's rules is a destination's
// fingerprint (32) and the label (20); that of most others is a digest of the rule.
const (
	mark             = 0xb5 << 56
	markMask         = 0xff << 56
	kindShift        = 52
	kindMask         = markMask | 0xf<<kindShift
	fingerprintShift = 20
	labelMask        = mpls.MaxLabel
	wholeMask        = ^uint64(0)
)

// Kind says what a rule is for.
type Kind uint8

// The kinds. Label and Route differ in their lowest bit only, so that one mask selects both.
const (
	Foreign Kind = iota
	Base
	Label
	Route
	Host
	Unresolved
	Flow
	Spread
	// The kinds from here on follow from the routes. There can be so many that Reread leaves them out.
	Prefix
	Exit
)

func cookie(kind Kind, payload uint64) uint64 {
	return mark | uint64(kind)<<kindShift | payload&^kindMask
}

func labelCookie(kind Kind, fingerprint, label uint32) uint64 {
	return cookie(kind, uint64(fingerprint)<<fingerprintShift|uint64(label))
}

// KindOf reads a cookie's kind.
func KindOf(cookie uint64) Kind {
	if cookie&markMask != mark {
		return Foreign
	}
	return Kind(cookie >> kindShift & 0xf)
}

// LabelOf reads the cookie of a Label or Route rule, or of a flow that a Route rule pinned.
func LabelOf(cookie uint64) (fingerprint, label uint32) {
	return uint32(cookie >> fingerprintShift), uint32(cookie & labelMask)
}

// Digest is a hash that stays the same from one run to the next.
func Digest(b []byte) uint64 {
	sum := sha256.Sum256(b)
	return binary.BigEndian.Uint64(sum[:])
}

// sealed gives each rule a cookie that stands for its content, so that Become need compare nothing else.
func sealed(kind Kind, mods ...*openflow.FlowMod) []*openflow.FlowMod {
	for _, mod := range mods {
		encoded, _ := openflow.Append(nil, openflow.V13, 0, mod) // sending it would report the error
		mod.Cookie = cookie(kind, Digest(encoded))
	}
	return mods
}

// Set is some of a switch's sealed rules, by cookie.
type Set map[uint64]bool

// SetOf selects the rules of some kinds.
func SetOf(found []openflow.FlowStats, kinds ...Kind) Set {
	set := Set{}
	for _, rule := range found {
		for _, kind := range kinds {
			if KindOf(rule.Cookie) == kind {
				set[rule.Cookie] = true
			}
		}
	}
	return set
}

// Become returns the changes that turn the set into want, and updates it. Additions come first: one that has
// the match of an old rule replaces it with no gap.
func (s Set) Become(want []*openflow.FlowMod) (changes []openflow.Message) {
	wanted := Set{}
	for _, mod := range want {
		if wanted[mod.Cookie] = true; !s[mod.Cookie] {
			s[mod.Cookie] = true
			changes = append(changes, mod)
		}
	}
	for cookie := range s {
		if !wanted[cookie] {
			delete(s, cookie)
			changes = append(changes, deletion(openflow.TableAll, cookie, wholeMask))
		}
	}
	return changes
}

func deletion(table uint8, cookie, mask uint64) *openflow.FlowMod {
	mod := openflow.NewFlowMod(openflow.FlowDelete, table, 0, nil)
	mod.Cookie, mod.CookieMask = cookie, mask
	return mod
}

// DeleteKind deletes every rule of a kind, and the flows that they pinned.
func DeleteKind(kind Kind) *openflow.FlowMod {
	return deletion(openflow.TableAll, cookie(kind, 0), kindMask)
}

// Delete deletes one rule that was read back.
func Delete(rule openflow.FlowStats) *openflow.FlowMod {
	return openflow.NewFlowMod(openflow.FlowDeleteStrict, rule.Table, rule.Priority, rule.Match)
}

func selection(table uint8, cookie, mask uint64) *openflow.FlowStatsRequest {
	request := openflow.NewFlowStatsRequest(table)
	request.Cookie, request.CookieMask = cookie, mask
	return request
}

// ReadAll asks for the controller's rules, which a pepswitch lists without its pinned flows.
func ReadAll() *openflow.FlowStatsRequest { return selection(openflow.TableAll, mark, markMask) }

// Reread is ReadAll without the kinds Prefix and Exit.
func Reread() *openflow.FlowStatsRequest {
	return selection(openflow.TableAll, mark, markMask|uint64(Prefix)<<kindShift)
}

// OutputOf is the port of a rule's last output action, or 0.
func OutputOf(rule openflow.FlowStats) (port uint32) {
	for _, instruction := range rule.Instructions {
		for _, action := range instruction.Actions {
			if action.Type == openflow.ActionOutput {
				port = action.Arg
			}
		}
	}
	if in, has := rule.Match.Get(openflow.InPort); has && port == openflow.PortIn {
		return uint32(in.Value.Lo)
	}
	return port
}
