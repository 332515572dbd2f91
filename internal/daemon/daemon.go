// Package daemon is `pepswitch run`: a switch with its ports, rule file, OpenFlow agent, control socket and metrics.
package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/ipfix"
	"pepswitch/internal/metrics"
	"pepswitch/internal/rulefile"
	"pepswitch/internal/rundir"
	"pepswitch/ofagent"
	"pepswitch/openflow"
)

// Config describes a daemon.
type Config struct {
	Name, Version string
	DatapathID    uint64 // 0 derives one from the name
	Protocols     []openflow.Version
	Switch        dataplane.Config
	Ports         []control.PortSpec // all numbered
	Local         string             // the name of LOCAL's interface, or empty for none
	Standalone    bool
	RuleFile      string // may be empty

	Controllers, Listeners []string
	TLS                    *tls.Config
	Metrics                string       // HOST:PORT, or empty for none
	IPFIX                  ipfix.Config // off without a collector
}

type daemon struct {
	Config
	sw      *dataplane.Switch
	loaded  rulefile.Contents
	closers []io.Closer
	events  []func() []dataplane.Counter
}

// Run runs a switch until ctx ends, and reads its rule file again for each signal on reload.
// However it ends, it gives back all that it took.
func Run(ctx context.Context, config Config, reload <-chan os.Signal) (err error) {
	d := &daemon{Config: config}
	defer func() {
		for _, closer := range slices.Backward(d.closers) {
			if closeErr := closer.Close(); !errors.Is(closeErr, net.ErrClosed) {
				err = errors.Join(err, closeErr)
			}
		}
	}()
	if err := d.start(); err != nil {
		return err
	}
	for {
		trimMemory()
		select {
		case <-ctx.Done():
			slog.Info("stopping", "name", d.Name)
			return nil
		case <-reload:
			d.reload()
		}
	}
}

func (d *daemon) start() error {
	// What is most likely wrong comes first, while no interface has been touched.
	rules := new(flowtable.RuleFile)
	var err error
	if d.RuleFile != "" {
		names := control.PortNames(d.Ports)
		if d.Local != "" {
			names[d.Local] = flowtable.PortLocal
		}
		if rules, err = rulefile.Read(d.RuleFile, names); err != nil {
			return err
		}
	}
	controlSocket, err := rundir.Claim(d.Name)
	if err != nil {
		return err
	}
	// The name is given up last, so that a successor finds the ports free.
	d.closers = append(d.closers, controlSocket)

	if err := d.startSwitch(rules); err != nil {
		return err
	}
	agent := ofagent.New(d.sw, ofagent.Config{
		DatapathID: d.DatapathID, Name: d.Name, Version: d.Version, Protocols: d.Protocols, TLS: d.TLS, Logger: slog.Default(),
		Standalone: d.Standalone,
	})
	d.closers = append(d.closers, agent)
	server := &control.Server{Name: d.Name, Version: d.Version, Switch: d.sw, Agent: agent, Events: d.events}
	if d.Metrics != "" {
		address, err := d.serveMetrics(metrics.Handler(server.State))
		if err != nil {
			return err
		}
		slog.Info("serving metrics", "url", "http://"+address.String()+"/metrics")
	}
	if err := d.openOpenFlow(agent); err != nil {
		return err
	}
	d.serveControl(controlSocket, server.Handler())
	if len(d.Ports) == 0 {
		slog.Warn("the switch has no ports: give --port, or add one with 'pepswitch port add'")
	}
	slog.Info("ready", "name", d.Name, "dpid", fmt.Sprintf("%016x", agent.DatapathID()), "ports", len(d.Ports),
		"rules", len(rules.Rules), "openflow", "unix:"+rundir.OpenFlowSocket(d.Name))
	return nil
}

// startSwitch installs the rules before the ports, so that the first packet already meets them.
func (d *daemon) startSwitch(rules *flowtable.RuleFile) (err error) {
	d.Switch.Logger = slog.Default()
	if d.sw, err = dataplane.New(d.Switch); err != nil {
		return err
	}
	d.closers = append(d.closers, d.sw)
	if err := d.startIPFIX(); err != nil {
		return err
	}
	if d.loaded, err = rulefile.Reload(d.sw, rules, nil); err != nil {
		return err
	}
	if d.Local != "" {
		if err := d.sw.AddLocalPort(d.Local, localAddress(d.datapathID())); err != nil {
			return err
		}
	}
	interfaces := map[uint32]dataplane.Interface{}
	for _, port := range d.Ports {
		interfaces[port.Number] = dataplane.Interface{Name: port.Interface, Hook: port.Hook}
	}
	return d.sw.AddPorts(interfaces)
}

func (d *daemon) datapathID() uint64 { return cmp.Or(d.DatapathID, ofagent.DefaultDatapathID(d.Name)) }

// localAddress survives a restart, as a DHCP server expects. It is a hash, since hosts of a lab are numbered as its switches are.
func localAddress(datapathID uint64) [6]byte {
	const locallyAdministered = 0x02
	sum := sha256.Sum256(binary.BigEndian.AppendUint64(nil, datapathID))
	sum[0] = locallyAdministered
	return [6]byte(sum[:])
}

func (d *daemon) startIPFIX() error {
	if d.IPFIX.Collector == "" {
		return nil
	}
	d.IPFIX.Domain = uint32(d.datapathID())
	exporter, err := ipfix.Start(d.sw, d.IPFIX)
	if err != nil {
		return err
	}
	d.closers, d.events = append(d.closers, exporter), append(d.events, exporter.Counters)
	return nil
}

// openOpenFlow opens the switch's own socket after the other listeners: scripts take it as the sign of readiness.
func (d *daemon) openOpenFlow(agent *ofagent.Agent) error {
	for _, target := range append(slices.Clone(d.Listeners), "punix:"+rundir.OpenFlowSocket(d.Name)) {
		if err := agent.Listen(target); err != nil {
			return err
		}
	}
	for _, target := range d.Controllers {
		if err := agent.Connect(target); err != nil {
			return err
		}
	}
	return nil
}

func (d *daemon) reload() {
	if d.RuleFile == "" {
		slog.Warn("nothing to reload: the switch was started without --flows")
		return
	}
	rules, err := rulefile.Read(d.RuleFile, rulefile.PortNames(d.sw))
	if info, statErr := os.Stat(d.RuleFile); statErr == nil && info.Size() == 0 {
		// This is what a failed script or a half-finished save leaves.
		err = fmt.Errorf("%s is empty; to remove all its rules, leave a comment in it", d.RuleFile)
	}
	if err == nil {
		d.loaded, err = rulefile.Reload(d.sw, rules, d.loaded)
	}
	if err != nil {
		slog.Error("reload failed, and the old rules stay", "error", err)
		return
	}
	slog.Info("reloaded", "file", d.RuleFile, "rules", len(rules.Rules))
}
