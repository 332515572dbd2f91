package manual_test

import (
	"os"
	"testing"

	"pepswitch/internal/testenv"
)

func TestAPingCrossesTheTwoExamplePEs(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ip")
	testenv.NeedTool(t, "ping")
	for _, name := range []string{"pe.flows", "far-pe.flows"} { // so that Go's cache of test results sees them
		_, err := os.Stat(testenv.Root(t, "examples", name))
		testenv.Check(t, err)
	}

	printed := runOnAMachineOfItsOwn(t, `
edge() {
  ip netns add $1
  ip link add $1-1 up type veth peer name eth0 netns $1
  ip -n $1 address add $2/15 dev eth0
  ip -n $1 link set eth0 up
  pepswitch run --name $1 --port $1-1 --port $1-2 --max-flows 100 --flows examples/$1.flows &
  until test -S /run/pepswitch/$1.sock; do sleep 0.1; done
}
ip link add pe-2 mtu 1504 up type veth peer name far-pe-2 mtu 1504
ip link set far-pe-2 up
edge pe 198.18.0.1
ip netns exec pe ping -c 1 -w 60 198.18.0.254
edge far-pe 198.19.0.1
ip netns exec pe ping -c 1 -w 60 -M do -s 1472 198.19.0.1
pepswitch flows --name pe table=200
pepswitch flows --name far-pe table=200`)
	testenv.WantText(t, printed, "set_field:100->mpls_label", "set_field:200->mpls_label")
}
