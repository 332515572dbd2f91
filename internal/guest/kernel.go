package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A kernel is one of Debian's packages, unpacked in the user's cache and installed nowhere.
type kernel struct{ root, release string }

func (k kernel) image() string   { return filepath.Join(k.root, "boot", "vmlinuz-"+k.release) }
func (k kernel) modules() string { return filepath.Join(k.root, "lib", "modules", k.release) }

// fetchKernel returns the newest kernel of a series that apt knows.
func fetchKernel(ctx context.Context, series string) (kernel, error) {
	offers, err := output(exec.CommandContext(ctx, "apt-cache", "depends", "linux-image-amd64", "linux-image-"+series+"-amd64"))
	if err != nil {
		return kernel{}, fmt.Errorf("%w\nThis needs Debian's package lists: run `apt-get update`", err)
	}
	found := regexp.MustCompile(`Depends: linux-image-(` + regexp.QuoteMeta(series) + `\.\S+)`).FindStringSubmatch(offers)
	if found == nil {
		return kernel{}, fmt.Errorf("apt offers no kernel of the series %q", series)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return kernel{}, err
	}
	k := kernel{root: filepath.Join(cache, "pepswitch", "kernels", found[1]), release: found[1]}
	if _, err := os.Stat(k.image()); err == nil {
		return k, nil
	}
	return k, k.unpack(ctx)
}

// unpack moves the folder into place only when it is whole.
func (k kernel) unpack(ctx context.Context) error {
	if err := os.MkdirAll(filepath.Dir(k.root), 0o755); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(filepath.Dir(k.root), "partial")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	// Drivers of sound, graphics and radios are most of the package, and would double depmod's time.
	const script = `apt-get download -qq "linux-image-$0" && dpkg-deb -x ./*.deb root &&
		(cd "root/lib/modules/$0/kernel" && rm -rf sound drivers/gpu drivers/media drivers/net/wireless drivers/staging drivers/iio) &&
		depmod -b root "$0"`
	cmd := exec.CommandContext(ctx, "sh", "-c", script, k.release)
	cmd.Dir = dir
	if _, err := output(cmd); err != nil {
		return err
	}
	if err := os.Rename(filepath.Join(dir, "root"), k.root); err != nil && !os.IsExist(err) { // another run may have been faster
		return err
	}
	return nil
}

// loadable returns the uncompressed contents of modules and of those that they need, in the order to load them.
func (k kernel) loadable(ctx context.Context, names ...string) (contents [][]byte, err error) {
	steps, err := output(exec.CommandContext(ctx, "modprobe", append([]string{"--dirname", k.root, "--set-version", k.release, "--show-depends", "--all"}, names...)...))
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, step := range regexp.MustCompile(`(?m)^insmod (.*\.ko\S*)`).FindAllStringSubmatch(steps, -1) {
		if !slices.Contains(paths, step[1]) {
			paths = append(paths, step[1])
		}
	}
	for _, path := range paths {
		var module []byte
		if strings.HasSuffix(path, ".xz") {
			module, err = exec.CommandContext(ctx, "xz", "--decompress", "--stdout", path).Output()
		} else {
			module, err = os.ReadFile(path)
		}
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		contents = append(contents, module)
	}
	return contents, nil
}
