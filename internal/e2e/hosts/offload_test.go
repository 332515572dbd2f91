package hosts

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/safchain/ethtool"

	"pepswitch/internal/netlab"
	"pepswitch/internal/netlab/netlabtest"
	"pepswitch/internal/testenv"
)

func TestHostsNeedNoChange(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := startRig(t, p, netlab.VethOptions{})
		for family, overhead := range udpOverhead {
			r.streamTCP(family, 100<<20)
			r.exchangeUDP(family, 0, 1, 2, 3, 255, 256, 257, 1500-overhead, 5000)
		}
		r.untilPathUsed(func() { r.streamTCP(ipv4, 100<<10) })
	}, tcPath)
}

func TestACorruptFrameStaysCorrupt(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := startRig(t, p, netlab.VethOptions{})
		from, to := r.openRaw(r.left), r.openRaw(r.right)
		r.untilPathUsed(func() {
			for number := range 10 {
				frame := r.udpFrame(0, number)
				frame[[]int{checksumOffset, len(frame) - 1}[number%2]] ^= 0x10
				testenv.Check(t, from.Send(frame))
				if got := r.nextIPv4(to); !bytes.Equal(got, frame) {
					t.Fatalf("sent %x\n got %x", frame, got)
				}
				time.Sleep(time.Millisecond) // a flow stays in userspace while a worker has its last frame
			}
		})
	})
}

func TestGenericXDPNamesTheOffloadsToTurnOff(t *testing.T) {
	tool := testenv.NeedTool(t, "ethtool")
	onPaths(t, func(t *testing.T, p path) {
		// A veth with fewer queues than its peer refuses native XDP.
		r := newRig(t, p, netlab.VethOptions{Queues: 2})
		setQueues(t, r.inside, "p1", 1)
		r.start(nil)
		command := regexp.MustCompile("generic XDP.*TSO.*`ethtool (-K eth0 .*)` in the peer's namespace").FindStringSubmatch(r.running.log())
		if command == nil {
			t.Fatal("the log names no command")
		}
		_, err := r.left.Output(exec.Command(tool, strings.Fields(command[1])...))
		testenv.Check(t, err)
		for family := range udpOverhead {
			r.streamTCP(family, 5<<20)
			r.exchangeUDP(family, 100, 1000)
		}
		if tooBig := r.dropped("too_big"); tooBig > 0 {
			t.Errorf("%d frames were still too big", tooBig)
		}
	})
}

func TestFullSizeFramesPass(t *testing.T) {
	// Past 3506, a frame no longer fits one page in the veth driver.
	for _, mtu := range []int{3506, 3507, 9000} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) {
			onPaths(t, func(t *testing.T, p path) {
				r := startRig(t, p, netlab.VethOptions{MTU: mtu})
				for family, overhead := range udpOverhead {
					r.exchangeUDP(family, mtu-overhead, 100, mtu-overhead, mtu-overhead-1)
					r.streamTCP(family, 2<<20)
				}
				if tooBig := r.dropped("too_big"); tooBig > 0 {
					t.Errorf("%d frames were too big", tooBig)
				}
			})
		})
	}
}

func TestAnMTUPastTheLimitIsRefused(t *testing.T) {
	r := newRig(t, fastPath, netlab.VethOptions{MTU: 16001})
	testenv.WantText(t, r.refusal(), "16001 is over 16000", "ip link set p1 mtu 16000")
}

func TestTCPRecoversWhenLabelsDoNotFit(t *testing.T) {
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{})
		testenv.Check(t, r.inside.SetMTU("p2", 1500), r.inside.SetMTU("p3", 1500))
		// Two labels, since a veth lets one pass over its MTU.
		r.rules = regexp.MustCompile(`(set_field:(\d+)->mpls_label)`).ReplaceAllString(r.rules, "$1,push_mpls:0x8847,set_field:$2->mpls_label")
		r.rules = strings.ReplaceAll(r.rules, "actions=pop_mpls", "actions=pop_mpls:0x8847,pop_mpls")
		r.start(nil)
		for family := range udpOverhead {
			r.streamTCP(family, 2<<20)
		}
		if r.dropped("too_big") == 0 {
			t.Error("no drop was counted")
		}
		testenv.Eventually(t, "a warning with the MTU to set", func() bool { return strings.Contains(r.running.log(), "ip link set p2 mtu 1508") })

		// Raw frames pay no heed to the errors.
		const flood = 20_000
		from, before := r.openRaw(r.left), r.state()
		frame := append(r.udpFrame(0, 0), make([]byte, 1514)...)[:1514]
		setIPv4Length(frame)
		for range flood {
			testenv.Check(t, netlabtest.Send(from, frame))
		}
		testenv.Eventually(t, "an ICMP error", func() bool { return r.count(r.state(), "too_big_reply") > r.count(before, "too_big_reply") })
		r.awaitBalance()
		after := r.state()
		replies := r.count(after, "too_big_reply") - r.count(before, "too_big_reply")
		if limit := 1000 * (after.UptimeSeconds - before.UptimeSeconds + 1); float64(replies) > limit {
			t.Errorf("%d ICMP errors for %d packets, want up to %.0f", replies, flood, limit)
		}
	})
}

// setIPv4Length makes a datagram fill its frame, and forbids fragments.
func setIPv4Length(frame []byte) {
	ip := frame[14:]
	binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)))
	binary.BigEndian.PutUint16(ip[24:], uint16(len(ip)-20))
	ip[6], ip[10], ip[11] = 0x40, 0, 0
	sum := 0
	for i := 0; i < 20; i += 2 {
		sum += int(binary.BigEndian.Uint16(ip[i:]))
	}
	binary.BigEndian.PutUint16(ip[10:], ^uint16(sum%0xffff))
}

func TestFlowsOnFourQueuesKeepTheirOrder(t *testing.T) {
	const flows, rounds = 256, 20
	onPaths(t, func(t *testing.T, p path) {
		r := newRig(t, p, netlab.VethOptions{Queues: 4})
		r.start(nil, "--cpus", allowedCPUs(t, 2))
		from, to := r.openRaw(r.left), r.openRaw(r.right)
		var next [flows]int
		// Each flow has two frames on their way at a time, which the rings hold however busy the machine.
		round := func() {
			for n := range 2 * flows {
				testenv.Check(t, netlabtest.Send(from, r.udpFrame(n/2, next[n/2]+n%2)))
			}
			for range 2 * flows {
				got := r.nextIPv4(to)
				flow := int(binary.BigEndian.Uint16(got[sourcePortOffset:])) - firstSourcePort
				if !bytes.Equal(got, r.udpFrame(flow, next[flow])) {
					t.Fatalf("flow %d expects frame %d, and got %x", flow, next[flow], got)
				}
				next[flow]++
			}
		}
		for range rounds {
			round()
		}
		r.untilPathUsed(round)
		withEthtool(t, r.inside, func(tool *ethtool.Ethtool) error {
			stats, err := tool.Stats("p1")
			for queue := range 4 {
				if stats[fmt.Sprintf("rx_queue_%d_xdp_packets", queue)] == 0 {
					t.Errorf("queue %d was not used", queue)
				}
			}
			return err
		})
	})
}
