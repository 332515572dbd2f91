package controllerconfig

import (
	"fmt"

	"go.yaml.in/yaml/v3"

	"pepswitch/controller"
)

// Format returns a file that Load reads back as c.
func Format(c controller.Config) []byte {
	f := file{
		Version: formatVersion, Mode: textOf(c.Mode), Listen: textOf(c.Listen), View: textOf(c.View),
		Tag: textOf(c.Tag), Labels: labels{First: given(c.Labels.First), Last: given(c.Labels.Last)},
		PrivateKey: textOf(c.PrivateKey), Certificate: textOf(c.Certificate), CACert: textOf(c.CACert), RefuseUnlisted: c.RefuseUnlisted,
		IdleTimeout: textOf(c.IdleTimeout), PollInterval: textOf(c.PollInterval), TreesPerRound: textOf(c.TreesPerRound),
		Thresholds: thresholds{Warning: given(c.Thresholds.Warning), Congestion: given(c.Thresholds.Congestion)},
		Metrics:    metrics{Normal: given(c.Metrics.Normal), Warning: given(c.Metrics.Warning), Congestion: given(c.Metrics.Congestion)},
	}
	for _, sw := range c.Switches {
		entry := switchEntry{Name: sw.Name, DPID: textOf(fmt.Sprintf("%#x", sw.DPID)), Addresses: textsOf(sw.Addresses)}
		for _, client := range sw.Clients {
			port := clientEntry{Port: client.Port, Gateways: textsOf(client.Gateways), Hosts: textsOf(client.Hosts)}
			for _, route := range client.Routes {
				port.Routes = append(port.Routes, routeEntry{To: textOf(route.To), Via: textOf(route.Via)})
			}
			entry.Clients = append(entry.Clients, port)
		}
		f.Switches = append(f.Switches, entry)
	}
	for _, router := range c.Routers {
		f.Routers = append(f.Routers, routerEntryOf(router))
	}
	for _, link := range c.Links {
		f.Links = append(f.Links, linkEntry{Between: []string{link.A, link.B}, Mbps: given(link.Mbps)})
	}
	for _, class := range c.Classes {
		f.Classes = append(f.Classes, classEntry{Name: class.Name, DSCP: (*dscp)(class.DSCP), Protocol: textOf(class.Protocol), Port: given(class.Port)})
	}
	formatted, err := yaml.Marshal(f)
	if err != nil {
		panic(err) // every type in a file can be written
	}
	return formatted
}

// given is nil for a value that was left at its default.
func given[T comparable](value T) *T {
	if value == *new(T) {
		return nil
	}
	return &value
}

func textOf[T comparable](value T) text {
	if given(value) == nil {
		return text{}
	}
	return text{value: fmt.Sprint(value)}
}

func textsOf[T comparable](values []T) (texts []text) {
	for _, value := range values {
		texts = append(texts, textOf(value))
	}
	return texts
}
