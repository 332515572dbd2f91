package main

import (
	"fmt"
	"os/exec"
	"runtime"

	"pepswitch/internal/lab"
)

// makeWiresExact takes from a tc lab's wires two habits that would be blamed on the switches. A veth keeps only each
// CPU's frames in order, so each gets one CPU to receive on, as a card's queue has. And a shaper discards its queue
// uncounted when its link is cut, so the shapers go: the traffic is far below their rate.
func makeWiresExact(network *lab.Lab) error {
	for i := range network.Links {
		for _, end := range network.Wire(i).Facing() {
			if output, err := end.Namespace.Output(exec.Command("tc", "qdisc", "delete", "dev", end.Name, "root")); err != nil {
				return fmt.Errorf("remove the shaper of %s: %w: %s", end.Name, err, output)
			}
		}
	}
	var nodes []string
	for _, host := range network.Hosts {
		nodes = append(nodes, host.Name)
	}
	for _, sw := range network.Switches {
		nodes = append(nodes, sw.Name)
	}
	const steer = `for queue in /sys/class/net/eth*/queues/rx-*; do echo "$1" >"$queue/rps_cpus" || exit; done`
	for i, node := range nodes {
		ns, err := network.Namespace(node)
		if err != nil {
			return err
		}
		mask := fmt.Sprintf("%x", 1<<(i%min(runtime.NumCPU(), 32)))
		if output, err := ns.Output(exec.Command("sh", "-c", steer, "sh", mask)); err != nil {
			return fmt.Errorf("steer the veths of %s: %w: %s", node, err, output)
		}
	}
	return nil
}
