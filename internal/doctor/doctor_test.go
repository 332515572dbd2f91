package doctor

import (
	"errors"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pepswitch/dataplane"
	"pepswitch/internal/hostlink"
	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

func TestFindings(t *testing.T) {
	const network = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	taken := hostlink.Link{Name: "eth1", HasProgram: true, Program: 7}
	ena := hostlink.Link{Name: "eth1", Kind: "device", Driver: "ena", MTU: 1500, RxQueues: 64, MaxChannels: 64}
	ice := hostlink.Link{Name: "eth1", Kind: "device", Driver: "ice"}
	for _, test := range []struct {
		got    Check
		status Status
		says   string
	}{
		{checkKernel("5.4.0-150-generic"), Problem, "5.9"},
		{checkKernel("5.15.0"), Warning, "6.1"},
		{checkKernel("6.1.0"), OK, "6.6"},
		{checkKernel("6.12.1"), OK, "6.12.1"},
		{checkCapabilities(network), Problem, "missing CAP_BPF"},
		{checkCapabilities(network | 1<<unix.CAP_BPF), Warning, "CAP_PERFMON"},
		{checkCapabilities(network | 1<<unix.CAP_SYS_ADMIN), OK, ""},
		{checkMemoryLock(0, 65536), Warning, "65536 bytes"},
		{checkMemoryLock(1<<unix.CAP_IPC_LOCK, 65536), OK, ""},
		{checkDriver(taken, hostlink.Judge(taken), dataplane.PortInfo{})[0], Problem, "program 7"},
		{checkDriver(ena, hostlink.Judge(ena), dataplane.PortInfo{})[0], OK, "ethtool -L eth1 combined 32"},
		{checkDriver(ice, hostlink.Judge(ice), dataplane.PortInfo{})[0], OK, "on tc: ice drops LLDP"},
		{checkDriver(ice, hostlink.Judge(ice), dataplane.PortInfo{XDPMode: "native", Fault: "it cannot send"})[0], Problem, "cannot send"},
		{checkQueues(ena), Warning, "ethtool -L eth1 combined 16"},
		{checkOffloads([]hostlink.Objection{{Why: "it strips", Command: "ethtool -K eth1 rxvlan off"}})[0], Warning, "rxvlan off"},
		{checkOffloads(nil)[0], OK, ""},
		{checkMTU(hostlink.Link{MTU: dataplane.MaxMTU + 1}), Problem, "over the limit"},
	} {
		if test.got.Status != test.status || !strings.Contains(test.got.Finding+test.got.Remedy, test.says) {
			t.Errorf("got %+v, want %s with %q", test.got, test.status, test.says)
		}
	}
}

func TestRemediesMendWhatTheyAreFor(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "ip")
	ns, err := netlab.NewNamespace()
	if err != nil {
		t.Fatal(err)
	}
	defer ns.Close()
	const name = "a'$x;b" // Each remedy must keep it as one word.
	if err := errors.Join(netlab.AddVeth(netlab.End{Namespace: ns, Name: name}, netlab.End{Namespace: ns, Name: "peer"}, netlab.VethOptions{}), ns.SetUp(name, false)); err != nil {
		t.Fatal(err)
	}
	remedies := func() (commands []string) {
		_ = ns.Do(func() error {
			for _, check := range Interface(name) {
				if check.Remedy != "" {
					commands = append(commands, check.Remedy)
				}
			}
			return nil
		})
		return commands
	}
	before := remedies()
	if len(before) != 2 {
		t.Fatalf("want remedies for the link and the MTU, got %q", before)
	}
	for _, remedy := range before {
		if out, err := ns.Output(exec.Command("sh", "-c", remedy)); err != nil {
			t.Errorf("%s: %v\n%s", remedy, err, out)
		}
	}
	if after := remedies(); len(after) > 0 {
		t.Errorf("still to do: %q", after)
	}
}
