package controllerconfig

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/textfile"
)

// Load reads and checks a configuration file. A fault in it is reported as PATH:LINE: cause.
func Load(path string) (controller.Config, error) {
	var f file
	if err := textfile.ReadYAML(path, &f); err != nil {
		return controller.Config{}, err
	}
	r := reader{name: path, lines: map[string]textfile.Line{"": max(f.Line, 1)}, routesFiles: map[string]routesFile{}}
	if f.Version != formatVersion {
		r.fail("version", fmt.Sprintf("this program reads files that say \"version: %d\"", formatVersion))
	}
	config := r.config(&f)
	if fault, ok := errors.AsType[*controller.ConfigError](config.Validate()); ok {
		r.fail(fault.Path, fault.Cause)
	}
	return config, r.err
}

// reader turns a file into a Config. It keeps the first error, and the line of each path that it passes.
type reader struct {
	name  string
	lines map[string]textfile.Line
	// routesFiles is by the path of the client port.
	routesFiles map[string]routesFile
	err         error
}

func (r *reader) fail(path, cause string) {
	known := path
	for r.lines[known] == 0 {
		known = known[:max(strings.LastIndexAny(known, ".["), 0)]
	}
	if r.err == nil {
		r.err = cmp.Or(r.inRoutesFile(path, cause), r.lines[known].Errorf(r.name, "%s: %s", path, cause))
	}
}

func (r *reader) enter(line textfile.Line, format string, args ...any) (path string) {
	path = fmt.Sprintf(format, args...)
	r.lines[path] = line
	return path
}

func (r *reader) text(path string, t text) string {
	r.lines[path] = t.Line
	return t.value
}

func parsed[T any](r *reader, path string, t text, parse func(string) (T, error)) (value T) {
	if r.text(path, t) == "" {
		return value
	}
	value, err := parse(t.value)
	if err != nil {
		r.fail(path, err.Error())
	}
	return value
}

func parsedList[T any](r *reader, path string, list []text, parse func(string) (T, error)) (values []T) {
	for i, t := range list {
		values = append(values, parsed(r, fmt.Sprintf("%s[%d]", path, i), t, parse))
	}
	return values
}

// nonZero refuses a written zero, which Config would take as a wish for the default.
func nonZero[T comparable](r *reader, path string, given *T) (value T) {
	if given == nil {
		return value
	}
	if *given == value {
		r.fail(path, "cannot be 0; leave it out for the default")
	}
	return *given
}

func (r *reader) config(f *file) controller.Config {
	r.lines["thresholds"], r.lines["metrics"], r.lines["labels"] = f.Thresholds.Line, f.Metrics.Line, f.Labels.Line
	c := controller.Config{
		Mode:           controller.Mode(strings.ToLower(r.text("mode", f.Mode))),
		Tag:            controller.Tag(strings.ToLower(r.text("tag", f.Tag))),
		Labels:         controller.Labels{First: nonZero(r, "labels.first", f.Labels.First), Last: nonZero(r, "labels.last", f.Labels.Last)},
		Listen:         r.text("listen", f.Listen),
		PrivateKey:     r.file("private_key", f.PrivateKey),
		Certificate:    r.file("certificate", f.Certificate),
		CACert:         r.file("ca_cert", f.CACert),
		RefuseUnlisted: f.RefuseUnlisted,
		View:           r.text("view", f.View),
		IdleTimeout:    parsed(r, "idle_timeout", f.IdleTimeout, parseDuration),
		PollInterval:   parsed(r, "poll_interval", f.PollInterval, parseDuration),
		TreesPerRound:  parsed(r, "trees_per_round", f.TreesPerRound, parseCount),
		Thresholds: controller.Thresholds{
			Warning:    nonZero(r, "thresholds.warning", f.Thresholds.Warning),
			Congestion: nonZero(r, "thresholds.congestion", f.Thresholds.Congestion),
		},
		Metrics: controller.Metrics{
			Normal:     nonZero(r, "metrics.normal", f.Metrics.Normal),
			Warning:    nonZero(r, "metrics.warning", f.Metrics.Warning),
			Congestion: nonZero(r, "metrics.congestion", f.Metrics.Congestion),
		},
	}
	for i, entry := range f.Switches {
		c.Switches = append(c.Switches, r.datapath(r.enter(entry.Line, "switches[%d]", i), entry))
	}
	for i, entry := range f.Routers {
		c.Routers = append(c.Routers, r.router(r.enter(entry.Line, "routers[%d]", i), entry))
	}
	for i, entry := range f.Links {
		path := r.enter(entry.Line, "links[%d]", i)
		if len(entry.Between) != 2 {
			r.fail(path, "needs two switches, as in \"between: [west, north]\"")
			continue
		}
		c.Links = append(c.Links, controller.Link{A: entry.Between[0], B: entry.Between[1], Mbps: nonZero(r, path+".mbps", entry.Mbps)})
	}
	for i, entry := range f.Classes {
		path := r.enter(entry.Line, "classes[%d]", i)
		c.Classes = append(c.Classes, controller.Class{
			Name: entry.Name, DSCP: (*uint8)(entry.DSCP),
			Protocol: parsed(r, path+".protocol", entry.Protocol, parseProtocol), Port: nonZero(r, path+".port", entry.Port),
		})
	}
	return c
}

func (r *reader) datapath(path string, entry switchEntry) controller.Switch {
	sw := controller.Switch{Name: entry.Name, DPID: parsed(r, path+".dpid", entry.DPID, parseDPID)}
	sw.Addresses = parsedList(r, path+".addresses", entry.Addresses, parseHost)
	for i, client := range entry.Clients {
		path := r.enter(client.Line, "%s.clients[%d]", path, i)
		sw.Clients = append(sw.Clients, controller.ClientPort{
			Port:     client.Port,
			Gateways: parsedList(r, path+".gateways", client.Gateways, parseGateway),
			Hosts:    parsedList(r, path+".hosts", client.Hosts, parseHost),
			Routes:   r.routes(path, client),
		})
	}
	return sw
}
