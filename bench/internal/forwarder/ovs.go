package forwarder

import (
	"context"
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"pepswitch/bench/internal/traffic"
	"pepswitch/internal/netlab"
	"pepswitch/openflow"
)

const bridgeName = "bench"

// emcFlows is the most flows that stay in the 8,192 entries of Open vSwitch's exact-match cache.
// With more it is faster without that cache.
const emcFlows = 4096

type ovsSwitch struct {
	*netlab.OVS
	kind   Kind
	config Config
	dir    string
}

// OVSVersion returns the version of the installed Open vSwitch, or "" if there is none.
func OVSVersion() string {
	banner, err := exec.Command("ovs-vswitchd", "--version").Output()
	if err != nil {
		return ""
	}
	line, _, _ := strings.Cut(string(banner), "\n")
	return line[strings.LastIndex(line, " ")+1:]
}

func startOVS(kind Kind, config Config) (Switch, error) {
	dir, err := os.MkdirTemp("", "pepswitch-bench")
	if err != nil {
		return nil, err
	}
	s := &ovsSwitch{kind: kind, config: config, dir: dir}
	if err := s.start(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *ovsSwitch) start() (err error) {
	if s.OVS, err = netlab.StartOVS(s.config.Namespace, netlab.OVSConfig{Dir: s.dir, Settings: s.settings()}); err != nil {
		return err
	}
	if err := s.AddBridge(bridgeName); err != nil {
		return err
	}
	for i, ifname := range []string{s.config.In, s.config.Out} {
		if err := s.AddPort(bridgeName, uint32(traffic.InPort+i), ifname, s.portSettings()...); err != nil {
			return err
		}
	}
	rules := filepath.Join(s.dir, "rules")
	if err := os.WriteFile(rules, []byte(s.config.Rules), 0o600); err != nil {
		return err
	}
	if _, err := s.Ofctl("--bundle", "add-flows", bridgeName, rules); err != nil {
		return err
	}
	return s.raiseFlowLimit()
}

func (s *ovsSwitch) portSettings() []string {
	if s.kind == OVSTSO {
		return nil
	}
	var affinity []string
	for queue, cpu := range s.config.CPUs {
		affinity = append(affinity, fmt.Sprintf("%d:%d", queue, cpu))
	}
	return []string{
		"type=afxdp", "options:xdp-mode=native", fmt.Sprintf("options:n_rxq=%d", len(s.config.CPUs)),
		fmt.Sprintf("other_config:pmd-rxq-affinity=%q", strings.Join(affinity, ",")),
	}
}

// settings are its fastest; docs/performance.md gives the reason for each.
func (s *ovsSwitch) settings() []string {
	if s.kind == OVSTSO {
		return []string{"other_config:userspace-tso-enable=true"}
	}
	mask := new(big.Int)
	for _, cpu := range s.config.CPUs {
		mask.SetBit(mask, cpu, 1)
	}
	settings := []string{fmt.Sprintf("other_config:pmd-cpu-mask=%#x", mask), fmt.Sprintf("other_config:flow-limit=%d", s.flowLimit())}
	if !s.config.FlowsEnd {
		// Keep every cached flow, and never stop to revalidate unless the rules change.
		settings = append(settings, "other_config:max-idle=3600000", "other_config:max-revalidator=3600000", "other_config:min-revalidate-pps=0")
	}
	if s.config.Flows <= emcFlows {
		return append(settings, "other_config:emc-insert-inv-prob=1")
	}
	return append(settings, "other_config:emc-insert-inv-prob=0")
}

func (s *ovsSwitch) flowLimit() int { return max(2*s.config.Flows, 200_000) }

// raiseFlowLimit sets the working limit, which otherwise starts at 10,000 and grows by 1,000 a round.
func (s *ovsSwitch) raiseFlowLimit() error {
	_, err := s.Appctl("upcall/set-flow-limit", fmt.Sprint(s.flowLimit()))
	return err
}

// WarmUp leaves every flow in the datapath's cache. Learning alone does not: each learned rule starts a
// revalidation, and slow revalidations lower the flow limit.
func (s *ovsSwitch) WarmUp(_ context.Context, sendEachFlow func() error) error {
	if err := sendEachFlow(); err != nil {
		return err
	}
	if s.kind == OVSLearn {
		if _, err := s.Appctl("revalidator/purge"); err != nil {
			return err
		}
		if err := s.raiseFlowLimit(); err != nil {
			return err
		}
		return sendEachFlow()
	}
	return nil
}

func (s *ovsSwitch) Status(ctx context.Context) (Status, error) {
	if s.kind == OVSTSO {
		return Status{}, nil
	}
	status := Status{XDPMode: "native"} // it would not have started in another
	if s.kind != OVSLearn {
		return status, nil
	}
	entries, err := Entries(ctx, s, traffic.LearnTable)
	status.Flows = max(entries-1, 0) // one rule there is not a learned one
	return status, err
}

func (s *ovsSwitch) Connect(ctx context.Context, config openflow.ClientConfig) (*openflow.Client, error) {
	return connect(ctx, s.Socket(bridgeName), config)
}

func (s *ovsSwitch) Pause() error  { return s.Signal(syscall.SIGSTOP) }
func (s *ovsSwitch) Resume() error { return s.Signal(syscall.SIGCONT) }

func (s *ovsSwitch) Close() {
	if s.OVS != nil {
		s.OVS.Close()
	}
	_ = os.RemoveAll(s.dir)
}
