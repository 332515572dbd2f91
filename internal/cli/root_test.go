package cli

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

type outcome struct {
	status         int
	stdout, stderr string
}

// invoke runs a command line in this process.
func invoke(t *testing.T, args ...string) outcome {
	t.Helper()
	return invokeWithInput(t, "", args...)
}

func invokeWithInput(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	var stdout, stderr strings.Builder
	status := execute(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return outcome{status, stdout.String(), stderr.String()}
}

func TestEveryHelpHasAnExample(t *testing.T) {
	visit(newRootCommand(), func(cmd *cobra.Command) {
		if cmd.Hidden {
			return
		}
		got := invoke(t, append(strings.Fields(cmd.CommandPath())[1:], "--help")...)
		_, examples, _ := strings.Cut(got.stdout, "Examples:")
		examples, _, _ = strings.Cut(examples, "Flags:")
		if got.status != statusDone || cmd.Short == "" || !strings.Contains(examples, cmd.CommandPath()) {
			t.Errorf("%s --help needs a summary and an example of the command; got %+v", cmd.CommandPath(), got)
		}
	})
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	for _, args := range [][]string{{"no-such-command"}, {"version", "extra"}, {"version", "--jsno"}, {"version", "--log-level", "loud"}} {
		if got := invoke(t, args...); got.status != statusUsage || got.stdout != "" || !strings.Contains(got.stderr, "--help") {
			t.Errorf("%q: got %+v", args, got)
		}
	}
}

func TestABadConfigFileIsWrongUsageForEveryCommand(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bad.yaml")
	noError(t, os.WriteFile(path, []byte("\ncolour: red\n"), 0o600))
	for _, command := range []string{"run", "controller"} {
		if got := invoke(t, command, "--config", path); got.status != statusUsage || !strings.Contains(got.stderr, "bad.yaml:2:") {
			t.Errorf("%s: got %+v", command, got)
		}
	}
}

func TestErrorsCannotDriveTheTerminal(t *testing.T) {
	if got := invoke(t, "version", "--\x1b[2J"); !strings.Contains(got.stderr, `\x1b[2J`) {
		t.Errorf("got %q", got.stderr)
	}
}

func TestVersionAsJSON(t *testing.T) {
	var info versionInfo
	if err := json.Unmarshal([]byte(invoke(t, "version", "--json").stdout), &info); err != nil || info.Version != release {
		t.Errorf("got %+v, %v", info, err)
	}
}
