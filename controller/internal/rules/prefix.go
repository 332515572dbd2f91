package rules

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"pepswitch/controller/internal/fib"
	"pepswitch/openflow"
)

// ChangePrefix returns the message for a change to the table of prefixes. The rule names only an exit, so neither a
// new tree nor a failed router touches it.
func ChangePrefix(change fib.Change) *openflow.FlowMod {
	mod := routeTo(change.To)
	mod.Cookie = cookie(Prefix, change.Exit)
	if change.Remove { // by cookie too, since a client network may have taken its place
		mod.Command, mod.CookieMask = openflow.FlowDeleteStrict, kindMask
		return mod
	}
	return noting(mod, change.Exit, tableExit)
}

// PrefixOf reads back a rule of ChangePrefix.
func PrefixOf(rule openflow.FlowStats) fib.Entry {
	return fib.Entry{To: destinationOf(rule.Match), Exit: ExitOf(rule.Cookie)}
}

// ExitOf reads the cookie of a Prefix or Exit rule.
func ExitOf(cookie uint64) uint64 { return cookie &^ kindMask }

func destinationOf(match openflow.Match) netip.Prefix {
	f, size := ipv6, 16
	if ethType, _ := match.Get(openflow.EthType); ethType.Value.Lo == ethTypeIPv4 {
		f, size = ipv4, 4
	}
	x, has := match.Get(f.dst)
	whole := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, 16), x.Value.Hi), x.Value.Lo)
	address, _ := netip.AddrFromSlice(whole[16-size:])
	if has && !x.HasMask {
		return only(address)
	}
	return netip.PrefixFrom(address, bits.OnesCount64(x.Mask.Hi)+bits.OnesCount64(x.Mask.Lo))
}

func leaveBy(exit *fib.Exit, priority uint16, more openflow.Match, actions ...openflow.Action) *openflow.FlowMod {
	match := openflow.Match{openflow.Metadata.Is(exit.ID), openflow.EthType.Is(familyOf(exit.Routers[0].Address).ethType)}
	mod := add(tableExit, priority, append(match, more...), actions...)
	mod.Cookie = cookie(Exit, exit.ID)
	return mod
}

// ExitHere hands an exit's packets to a router on this port, those that came from the port included.
func (c Client) ExitHere(exit *fib.Exit, router [6]byte) []openflow.Message {
	return []openflow.Message{
		leaveBy(exit, priorityUsual, nil, c.Deliver(0, router)...),
		leaveBy(exit, priorityUsual+1, openflow.Match{openflow.InPort.Is(uint64(c.Port))}, c.Deliver(c.Port, router)...),
	}
}

// ExitAt sends an exit's packets to another PE.
func ExitAt(exit *fib.Exit, egress uint64) *openflow.FlowMod {
	return noting(leaveBy(exit, priorityUsual, nil), egress, tableImpose)
}

// NoExit refuses the packets of an exit whose routers have all failed.
func NoExit(exit *fib.Exit, answers bool) *openflow.FlowMod {
	return leaveBy(exit, priorityUsual, nil, unreachable(answers)...)
}

// DeleteExit deletes an exit's rules.
func DeleteExit(id uint64) *openflow.FlowMod { return deletion(tableExit, cookie(Exit, id), wholeMask) }
