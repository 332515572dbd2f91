// Package install_test checks what `make install` and `make deb` deliver, and the switch as its service runs it.
package install_test

import (
	"debug/elf"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"pepswitch/internal/testenv"
)

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.Command(testenv.NeedTool(t, program), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, output)
	}
	return string(output)
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	testenv.Check(t, err)
	return string(text)
}

func TestInstallAndPackage(t *testing.T) {
	binary, dir := testenv.Binary(t), t.TempDir()
	for _, input := range []string{"install.mk", "build-deb", "pepswitch.service", "pepswitch-controller.service"} {
		read(t, testenv.Root(t, "scripts", "packaging", input)) // so that a change runs the test again
	}
	makeTarget := func(t *testing.T, args ...string) {
		run(t, "make", append([]string{"-C", testenv.Root(t), "MANUALS=" + filepath.Join(dir, "manuals"), "DIST=" + dir}, args...)...)
	}

	t.Run("install", func(t *testing.T) {
		stage := filepath.Join(dir, "a stage")
		settings := []string{"BINARY=" + binary, "DESTDIR=" + stage, "PREFIX=/opt/pep"}
		makeTarget(t, append(settings, "install")...)
		prefix := filepath.Join(stage, "opt/pep")
		testenv.WantText(t, run(t, filepath.Join(prefix, "bin/pepswitch"), "version"), "pepswitch ")
		testenv.WantText(t, read(t, prefix, "lib/systemd/system/pepswitch.service"), "ExecStart=/opt/pep/bin/pepswitch run")
		testenv.WantText(t, read(t, prefix, "lib/systemd/system/pepswitch-controller.service"), "ExecStart=/opt/pep/bin/pepswitch controller")
		testenv.WantText(t, read(t, prefix, "share/man/man8/pepswitch-run.8"), "=[NUMBER=]INTERFACE", "ipfix")
		testenv.WantText(t, read(t, prefix, "share/pepswitch/mininet_pepswitch.py"), "class PepSwitch")
		testenv.WantText(t, run(t, "bash", "-c", `. "$0" && complete -p pepswitch`, filepath.Join(prefix, "share/bash-completion/completions/pepswitch")), "-F")

		makeTarget(t, append(settings, "uninstall")...)
		testenv.Check(t, filepath.WalkDir(stage, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				t.Errorf("uninstall left %s", path)
			}
			return err
		}))
	})

	t.Run("deb", func(t *testing.T) {
		testenv.NeedTool(t, "dpkg-deb")
		makeTarget(t, "deb", "VERSION=9.8.7")
		deb, root := filepath.Join(dir, "pepswitch_9.8.7_"+runtime.GOARCH+".deb"), filepath.Join(dir, "root")
		testenv.WantText(t, run(t, "dpkg-deb", "--field", deb), "Version: 9.8.7", "Architecture: "+runtime.GOARCH)
		testenv.WantText(t, run(t, "dpkg-deb", "--contents", deb), "root/root", "./usr/share/man/man8/pepswitch.8.gz", "./usr/lib/systemd/system/pepswitch.service",
			"./usr/share/doc/pepswitch/copyright", "third-party/github.com/cilium/ebpf/LICENSE")
		run(t, "dpkg-deb", "--extract", deb, root)
		packaged := filepath.Join(root, "usr/bin/pepswitch")
		testenv.WantText(t, run(t, packaged, "version"), "pepswitch 9.8.7")

		program, err := elf.Open(packaged)
		testenv.Check(t, err)
		defer program.Close()
		if program.Section(".interp") != nil {
			t.Error("the binary is not static")
		}
	})
}
