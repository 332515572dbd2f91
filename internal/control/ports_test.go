package control

import (
	"testing"

	"pepswitch/dataplane"
)

func TestAPortMayNameItsHook(t *testing.T) {
	for text, want := range map[string]PortSpec{
		"1=eth1,hook=xdp":  {1, "eth1", dataplane.HookXDP},
		"eth1, Hook = TC":  {0, "eth1", dataplane.HookTC},
		"2=a,b":            {2, "a,b", ""},
		"2=a,b,hook=auto":  {2, "a,b", dataplane.HookAuto},
		"1=eth1,hook=":     {},
		"1=eth1,hook=dpdk": {},
		"1=,hook=tc":       {},
	} {
		if got, err := ParsePortSpec(text); (err != nil) != (want == PortSpec{}) || err == nil && got != want {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
}
