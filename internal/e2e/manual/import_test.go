package manual_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"pepswitch/internal/testenv"
)

func TestAnotherModuleImportsThePackagesAsContributingSays(t *testing.T) {
	testenv.Binary(t) // so that Go's cache of test results sees every source file
	texts := map[string]string{}
	for _, b := range blocksOf(t, "CONTRIBUTING.md") {
		texts[b.language] += b.text
	}
	parent := t.TempDir()
	module := filepath.Join(parent, "myswitch")
	testenv.Check(t,
		os.Symlink(testenv.Root(t), filepath.Join(parent, "pepswitch")),
		os.Mkdir(module, 0o755),
		os.WriteFile(filepath.Join(module, "main.go"), []byte(texts["go"]), 0o644))

	cmd := exec.Command("sh", "-ec", texts["sh"])
	cmd.Dir, cmd.Env = module, append(os.Environ(), "CGO_ENABLED=0")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	testenv.WantText(t, string(out), "rules in table 0: 1\n")
}
