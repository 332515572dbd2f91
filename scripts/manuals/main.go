// Manuals writes the man pages and the shell completions of pepswitch into a
// folder, laid out as under /usr/share. It is a program of its own so that the
// switch carries no roff formatter, and so that it runs in a cross build.
package main

import (
	"errors"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"pepswitch/internal/cli"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 2 {
		log.Fatal("usage: manuals FOLDER")
	}
	if err := errors.Join(writeCompletions(os.Args[1]), writePages(filepath.Join(os.Args[1], "man", "man8"))); err != nil {
		log.Fatal(err)
	}
}

func writeCompletions(share string) error {
	root := cli.Commands()
	for name, write := range map[string]func(path string) error{
		"bash-completion/completions/pepswitch":    func(path string) error { return root.GenBashCompletionFileV2(path, true) },
		"zsh/vendor-completions/_pepswitch":        root.GenZshCompletionFile,
		"fish/vendor_completions.d/pepswitch.fish": func(path string) error { return root.GenFishCompletionFile(path, true) },
	} {
		path := filepath.Join(share, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := write(path); err != nil {
			return err
		}
	}
	return nil
}

func writePages(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root := cli.Commands()
	root.DisableAutoGenTag = true
	prepare(root)
	return doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "pepswitch " + root.Version, Manual: "pepswitch manual"}, dir)
}

var markdownEscapes = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "[", `\[`)

// prepare makes the pages read as the help does. Cobra writes them by way of
// Markdown, and puts a flag's default where the name of its argument belongs.
func prepare(cmd *cobra.Command) {
	cmd.Long = markdownEscapes.Replace(cmd.Long)
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		argument, usage := pflag.UnquoteUsage(flag)
		if argument != "" {
			if !slices.Contains([]string{"", "0", "0s", "[]"}, flag.DefValue) {
				usage += " (default " + flag.DefValue + ")"
			}
			flag.DefValue = argument
		}
		flag.Usage = markdownEscapes.Replace(usage)
	})
	for _, child := range cmd.Commands() {
		prepare(child)
	}
}
