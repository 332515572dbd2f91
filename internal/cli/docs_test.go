package cli

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"pepswitch/dataplane"
	"pepswitch/internal/testenv"
)

func readText(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	noError(t, err)
	return string(text)
}

func TestTheManualNamesEveryCounterAndFlagOfASwitch(t *testing.T) {
	manual := readText(t, testenv.Root(t, "docs", "operating.md"))
	sw, err := dataplane.New(dataplane.Config{Manual: true, MaxFlows: 1})
	noError(t, err)
	defer sw.Close()
	var names []string
	for _, counter := range slices.Concat(sw.Drops(), sw.Events()) {
		names = append(names, counter.Name)
	}
	newRunCommand().Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, "--"+flag.Name) })
	for _, name := range names {
		if !regexp.MustCompile("`" + name + "[` ]").MatchString(manual) {
			t.Errorf("docs/operating.md lacks %s", name)
		}
	}
}

func TestEachLimitsTestExists(t *testing.T) {
	rows := regexp.MustCompile("`([a-z0-9/]+)` (Test\\w+) \\|").FindAllStringSubmatch(readText(t, testenv.Root(t, "docs", "limits.md")), -1)
	if len(rows) == 0 {
		t.Fatal("docs/limits.md names no test")
	}
	for _, row := range rows {
		files, err := filepath.Glob(testenv.Root(t, row[1], "*_test.go"))
		noError(t, err)
		if !slices.ContainsFunc(files, func(path string) bool { return strings.Contains(readText(t, path), "func "+row[2]+"(") }) {
			t.Errorf("%s has no %s", row[1], row[2])
		}
	}
}
