package main

import (
	"fmt"
	"os/exec"
	"runtime"

	"pepswitch/internal/lab"
)

// keepWiresInOrder gives each veth one CPU to receive on, as a card's queue has. Otherwise a frame waits on the CPU
// that sent it, and on a busy machine the veth itself lets a later frame from another CPU pass it.
func keepWiresInOrder(network *lab.Lab) error {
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
