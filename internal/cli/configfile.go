package cli

import (
	"cmp"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pepswitch/internal/textfile"
)

// configText is a key or a value of a configuration file.
type configText struct {
	Line textfile.Line
	text string
}

func (c *configText) UnmarshalText(text []byte) error {
	c.text = string(text)
	return nil
}

// applyConfigFile sets flags from a YAML file whose keys are their names. The command line wins over the file, and
// the file's relative paths start at its own folder.
func applyConfigFile(flags *pflag.FlagSet, path string) error {
	var settings map[configText][]configText
	if err := textfile.ReadYAML(path, &settings); err != nil {
		return err
	}
	seen := map[*pflag.Flag]textfile.Line{}
	for _, key := range slices.SortedFunc(maps.Keys(settings), func(a, b configText) int { return cmp.Compare(a.Line, b.Line) }) {
		flag := flags.Lookup(textfile.FoldKey(key.text))
		if flag == nil || flag.Name == "config" || flag.Name == "help" {
			return key.Line.Errorf(path, "unknown key %q%s", key.text, suggestFlag(flags, textfile.FoldKey(key.text)))
		}
		if first, repeated := seen[flag]; repeated {
			return key.Line.Errorf(path, "key %q was already given on line %d", key.text, first)
		}
		seen[flag] = key.Line
		if values := settings[key]; flag.Name == "cpus" { // One value, which YAML invites writing as a list.
			for ; len(values) > 1; values = values[1:] {
				values[1].text = values[0].text + "," + values[1].text
			}
			settings[key] = values
		}
		if len(settings[key]) > 1 && flag.Value.Type() != repeatedType {
			return key.Line.Errorf(path, "%s takes one value, not a list", flag.Name)
		}
		if len(settings[key]) == 0 && flag.Value.Type() != repeatedType {
			return key.Line.Errorf(path, "%s has no value; leave the key out for the default", flag.Name)
		}
		if flag.Changed {
			continue
		}
		for _, value := range settings[key] {
			if err := setFromFile(flag, value.text, filepath.Dir(path)); err != nil {
				return value.Line.Errorf(path, "%s: %q: %v", flag.Name, value.text, err)
			}
		}
		if values := settings[key]; values == nil || len(values) == 1 && values[0].text == "" {
			key.Line.WarnEmpty(path, flag.Name)
		}
	}
	return nil
}

func setFromFile(flag *pflag.Flag, text, dir string) error {
	if _, isPath := flag.Annotations[cobra.BashCompFilenameExt]; isPath && text != "" && !filepath.IsAbs(text) {
		text = filepath.Join(dir, text)
	}
	if flag.Value.Type() == "bool" {
		on, err := textfile.ParseBool(text)
		if err != nil {
			return errors.New("neither true nor false")
		}
		text = strconv.FormatBool(on)
	}
	return flag.Value.Set(text)
}

func suggestFlag(flags *pflag.FlagSet, key string) string {
	if singular := flags.Lookup(strings.TrimSuffix(key, "s")); singular != nil && singular.Name != key {
		return "; did you mean " + singular.Name + "?"
	}
	return "; the keys are the flags that 'pepswitch run --help' lists"
}
