package doctor

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"pepswitch/dataplane"
	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

// newCable joins the interfaces a and b.
func newCable(t *testing.T) *netlab.Namespace {
	ns := netlabtest.Namespace(t)
	testenv.Check(t, netlab.AddVeth(netlab.End{Namespace: ns, Name: "a"}, netlab.End{Namespace: ns, Name: "b"}, netlab.VethOptions{}))
	return ns
}

func openRaw(t *testing.T, ns *netlab.Namespace, name string) *netlab.RawSocket {
	socket, err := ns.OpenRaw(name)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

func runLoop(t *testing.T, ns *netlab.Namespace, interfaces ...string) (string, error) {
	output, err := ns.Output(exec.Command(testenv.Binary(t), append([]string{"doctor", "--json", "--loop"}, interfaces...)...))
	if links, err := ns.Netlink.LinkList(); err != nil || len(links) != 3 {
		t.Errorf("afterwards there are %d interfaces (%v)", len(links), err)
	}
	var checks []Check
	if json.Unmarshal([]byte(output), &checks) != nil {
		return output, err
	}
	var text strings.Builder
	for _, c := range checks {
		fmt.Fprintf(&text, "%s|%s|%s|%s\n", c.Interface, c.Name, c.Status, c.Finding)
	}
	return text.String(), err
}

func TestAGoodCablePassesTheLoop(t *testing.T) {
	ends := newCable(t)
	findings, err := runLoop(t, ends, "a", "b")
	testenv.Check(t, err)
	// 1455 sizes of three kinds, and 1459 with a tag.
	testenv.WantText(t, findings, "a to b|AF_XDP|ok|all 5824 frames", "b to a|AF_XDP|ok|all 5824 frames",
		"a to b|fast path|ok|all 5824 frames arrived whole; the fast path sent 100%", "b to a|fast path|ok|all 5824 frames",
		"zero-copy|ok|not offered: veth has no zero-copy")
}

func TestATrialNamesTheSizesThatAreLost(t *testing.T) {
	ns := newCable(t)
	testenv.Check(t, ns.SetMTU("b", 100))
	tr := trial{from: openRaw(t, ns, "a"), to: openRaw(t, ns, "b"), mtu: 120}
	tallies, err := tr.run(t.Context())
	testenv.Check(t, err)
	// A veth allows its MTU, an Ethernet header and a tag.
	testenv.WantText(t, fmt.Sprint(judgeTrial(tallies, dataplane.PortInfo{}, loopModes[0])), "problem plain: 59 of 75 arrived whole; 16 lost (bytes 119-134; CPUs ")
}

func TestTheLoopRefusesWhatItShouldNotTake(t *testing.T) {
	ends := newCable(t)
	testenv.Check(t, ends.AddAddress("b", netip.MustParsePrefix("198.18.0.1/24")))
	for want, interfaces := range map[string][]string{
		"cannot be reached at 198.18.0.1": {"a", "b"}, "two different": {"a", "a"}, `"nosuch"`: {"a", "nosuch"}, "exit status 2": {"a"},
	} {
		output, err := runLoop(t, ends, interfaces...)
		testenv.WantText(t, fmt.Sprint(output, err), want)
	}
}

func TestATallyTellsFatesApart(t *testing.T) {
	tr := trial{id: 7, tallies: []tally{{frameKinds[1], []fate{lost, lost, lost, lost, lost, unsent}, []int{0, 0, 1, 2, 3, 0}}}}
	frame := func(trial uint32, index int) []byte {
		return frameKinds[1].frame(stamp{trial, 0, uint16(index)}, smallestFrame+index)
	}
	for _, f := range [][]byte{frame(7, 0), frame(7, 1), frame(7, 1), frame(7, 2)[4:], frame(8, 3), frame(7, 9), frame(7, 4)[:50]} {
		tr.record(f)
	}
	const want = "tagged: 1 of 6 arrived whole; 2 lost (bytes 63-64; CPUs 2-3); 1 changed (bytes 62; CPUs 1); 1 repeated (bytes 61; CPUs 0); time ran out for 1"
	if got := tr.tallies[0].String(); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestFramesThatWaitAreNotLostToALateReader(t *testing.T) {
	ns := newCable(t)
	tr := trial{tallies: []tally{{frameKinds[0], make([]fate, 3), make([]int, 3)}}}
	tr.from, tr.to = openRaw(t, ns, "a"), openRaw(t, ns, "b")
	for index := range 3 {
		tr.tallies[0].fates[index] = lost
		testenv.Check(t, tr.send(frameKinds[0].frame(stamp{index: uint16(index)}, smallestFrame+index)))
	}
	testenv.Eventually(t, "a reader with no time left to find the frames", func() bool {
		whole, err := tr.receiveUntil(-time.Second, tr.tallies[0].whole)
		testenv.Check(t, err)
		return whole
	})
}
