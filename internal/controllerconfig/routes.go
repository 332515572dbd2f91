package controllerconfig

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"

	"pepswitch/controller"
	"pepswitch/internal/textfile"
)

// maxRoutesFileBytes has room for the most routes, in IPv6 and UTF-16.
const maxRoutesFileBytes = 128 << 20

type routeEntry struct {
	Line textfile.Line `yaml:"-"`
	To   text          `yaml:"to"`
	Via  text          `yaml:"via"`
}

// routesFile says where the routes of a port, from the first that is not in the YAML, were read.
type routesFile struct {
	name  string
	first int
	lines []textfile.Line
}

// parseRoute takes what `ip route` does: a bare address for a host, and "default".
func parseRoute(to, via string) (route controller.Route, err error) {
	if to == "" || via == "" {
		return route, errors.New(`needs "to" and "via", as in {to: 198.19.0.0/16, via: 198.18.1.2}`)
	}
	if route.Via, err = parseHost(via); err != nil {
		return route, err
	}
	switch {
	case strings.EqualFold(to, "default"):
		route.To, err = route.Via.Prefix(0)
	case strings.Contains(to, "/"):
		route.To, err = netip.ParsePrefix(to)
	default:
		var host netip.Addr
		host, err = netip.ParseAddr(to)
		route.To = netip.PrefixFrom(host, host.BitLen())
	}
	if err != nil {
		return route, fmt.Errorf("%.60q is not a prefix, such as 198.19.0.0/16, or default", to)
	}
	return route, nil
}

// routes reads those of the client port at path.
func (r *reader) routes(path string, client clientEntry) (routes []controller.Route) {
	for i, entry := range client.Routes {
		path := r.enter(entry.Line, "%s.routes[%d]", path, i)
		route, err := parseRoute(entry.To.value, entry.Via.value)
		if err != nil {
			r.fail(path, err.Error())
		}
		routes = append(routes, route)
	}
	file := routesFile{name: r.file(path+".routes_file", client.RoutesFile), first: len(routes)}
	if file.name == "" || r.err != nil {
		return routes
	}
	content, err := textfile.Read(file.name, maxRoutesFileBytes)
	if err != nil {
		r.fail(path+".routes_file", err.Error())
	}
	var number textfile.Line
	for line := range strings.Lines(content) {
		number++
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		if len(routes) > controller.MaxRoutes {
			break // the check of the whole says so
		}
		route, err := parseRouteLine(line)
		if err != nil {
			r.err = number.Errorf(file.name, "%v", err)
			break
		}
		routes, file.lines = append(routes, route), append(file.lines, number)
	}
	if len(file.lines) == 0 && r.err == nil {
		client.RoutesFile.Line.Warnf(r.name, "%s holds no routes", file.name)
	}
	r.routesFiles[path] = file
	return routes
}

func parseRouteLine(line string) (controller.Route, error) {
	var words [4]string
	n := 0
	for word := range strings.FieldsSeq(line) {
		if words[n], n = word, n+1; n == len(words) {
			break
		}
	}
	if n != 3 || !strings.EqualFold(words[1], "via") {
		return controller.Route{}, fmt.Errorf("%.80q is not PREFIX via ADDRESS", line)
	}
	return parseRoute(words[0], words[2])
}

// inRoutesFile returns the error for a fault at path, if that is a route from a file of routes.
func (r *reader) inRoutesFile(path, cause string) error {
	port, rest, _ := strings.Cut(path, ".routes[")
	index, err := strconv.Atoi(strings.TrimSuffix(rest, "]"))
	if file, has := r.routesFiles[port]; has && err == nil && index >= file.first {
		return file.lines[index-file.first].Errorf(file.name, "%s", cause)
	}
	return nil
}

// file returns a path as written, but starting at the configuration's own folder if it is relative.
func (r *reader) file(path string, t text) string {
	if r.text(path, t) == "" || filepath.IsAbs(t.value) {
		return t.value
	}
	return filepath.Join(filepath.Dir(r.name), t.value)
}
