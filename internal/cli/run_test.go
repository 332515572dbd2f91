package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"pepswitch/dataplane"
	"pepswitch/flowtable"
	"pepswitch/internal/control"
	"pepswitch/internal/daemon"
	"pepswitch/internal/testenv"
)

func configured(t *testing.T, args ...string) daemon.Config {
	t.Helper()
	var options runOptions
	flags := pflag.NewFlagSet("run", pflag.ContinueOnError)
	options.declare(flags)
	noError(t, flags.Parse(args))
	noError(t, options.complete(flags))
	return options.Config
}

func TestAConfigFileSaysWhatTheFlagsSay(t *testing.T) {
	dir := t.TempDir()
	want := configured(t, "--port", "5=a", "--port", "b", "--port", "6=c", "--name", "pe1", "--dpid", "10", "--flows", dir+"/pe.flows",
		"--controller", "tcp:[::1]", "--max-flows", "5000", "--idle-timeout", "60", "--fastpath", "off", "--cpus", "0,2-3", "--busy-poll", "--metrics", "9100")
	if !cmp.Equal(want.Ports, []control.PortSpec{{Number: 5, Interface: "a"}, {Number: 7, Interface: "b"}, {Number: 6, Interface: "c"}}) ||
		want.DatapathID != 16 || want.Metrics != "127.0.0.1:9100" || !cmp.Equal(want.Switch, dataplane.Config{
		MaxFlows: 5000, IdleTimeout: time.Minute, CPUs: []int{0, 2, 3}, BusyPoll: true, DisableFastPath: true, Hook: dataplane.HookAuto, PacketInRate: dataplane.DefaultPacketInRate,
	}) {
		t.Fatalf("the flags gave %+v", want)
	}

	const clean = "port:\n  - 5=a\n  - b\n  - 6=c\nname: other\ndpid: 0000000000000010\nflows: pe.flows\ncontroller: tcp:[::1]\n" +
		"max-flows: 5000\nidle-timeout: 1m\nfastpath: off\ncpus: 0,2-3\nbusy-poll: true\nmetrics: 9100\n"
	wide, err := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(clean)
	noError(t, err)
	for name, text := range map[string]string{
		"clean": clean, "UTF-16": wide, "BOM and CRLF": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"comments and blanks": "---\n" + strings.ReplaceAll(clean, "\n", " # why\n\t\n"),
		"tabs":                strings.ReplaceAll(clean, ": ", ":\t"),
		"other spelling":      strings.NewReplacer("max-flows", "Max_Flows", "off", "OFF", "true", "Yes", "1m", "60S", "0,2-3", "[0, 2-3]").Replace(clean),
	} {
		path := filepath.Join(dir, "pepswitch.yaml")
		noError(t, os.WriteFile(path, []byte(text), 0o600))
		if diff := cmp.Diff(want, configured(t, "--config", path, "--name", "pe1")); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

func TestConfigFileErrorsGiveTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"name: a\nports: [eth1]":      `c.yaml:2: unknown key "ports"; did you mean port?`,
		"name: a\nNAME: b":            `c.yaml:2: key "NAME" was already given on line 1`,
		"port:\n  - eth1\n  - 0=eth2": `c.yaml:3: port: "0=eth2": a port's number`,
		"port:\n\t- eth1":             `c.yaml:2: YAML is indented with spaces`,
		"name: a\nflows:":             `c.yaml:2: flows has no value`,
		"name: [a, b]":                `c.yaml:1: name takes one value`,
		"\nmax-flows: 1.000":          `c.yaml:2: max-flows: "1.000": want a whole number`,
		"config: c.yaml":              `c.yaml:1: unknown key "config"`,
	} {
		expectFailure(t, statusUsage, want, "run", "--config", tempFile(t, "c.yaml", text))
	}
}

func TestRunRefusesWrongUsage(t *testing.T) {
	testenv.PrivateRunDir(t)
	for args, want := range map[string]string{
		"--port 1=a --port 1=b":           "a and b are both port 1",
		"--port a --port a":               "twice",
		"--port 1=":                       "NUMBER=INTERFACE",
		"--controller 127.0.0.1":          "tcp:HOST",
		"--controller ptcp:6653":          "for --listen",
		"--listen tcp:127.0.0.1":          "for --controller",
		"--controller ssl:127.0.0.1":      "--private-key",
		"--dpid 1ffffffffffffffff":        "16 hexadecimal digits",
		"--idle-timeout 65536":            "1 to 65535",
		"--idle-timeout 1.5":              "whole seconds",
		"--cpus 0-1024":                   "below 1024",
		"--cpus 1,0-1":                    "twice",
		"--fastpath off --hook tc":        "needs the fast path",
		"--fastpath off --port a,hook=tc": "needs the fast path",
		"--fastpath on":                   "auto or off",
		"--metrics localhost":             "HOST:PORT",

		fmt.Sprint("--port ", flowtable.MaxPort+1, "=a"):   "from 1 to 65279",
		fmt.Sprint("--max-flows ", flowtable.MaxFlows+1):   fmt.Sprint("to ", flowtable.MaxFlows),
		fmt.Sprint("--packet-in-rate ", maxPacketInRate+1): fmt.Sprint("to ", maxPacketInRate),
	} {
		expectFailure(t, statusUsage, want, append([]string{"run"}, strings.Fields(args)...)...)
	}
}

func TestAFailedStartLeavesNothing(t *testing.T) {
	dir := testenv.PrivateRunDir(t)
	for want, args := range map[string][]string{
		"bad.flows:2: unknown action": {"--flows", tempFile(t, "bad.flows", "actions=drop\nactions=outptu:1")},
		"group.flows:1: ":             {"--flows", tempFile(t, "group.flows", "actions=group:1")},
		"no-such-port":                {"--port", "no-such-port"},
		"/no/such/folder":             {"--listen", "punix:/no/such/folder/socket"},
	} {
		expectFailure(t, statusFailed, want, append([]string{"run", "--max-flows", "10"}, args...)...)
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%q left %v", args, left)
		}
	}
}
