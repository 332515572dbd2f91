package cli

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// release is the version. A package build may set it with -ldflags "-X pepswitch/internal/cli.release=...".
var release = "0.1.0"

func version() string { return release }

type versionInfo struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func newVersionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  pepswitch version --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			info := versionInfo{version(), commit(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			return printResult(cmd, info, func(w io.Writer, info versionInfo) error {
				if info.Commit != "" {
					info.Version += fmt.Sprintf(" (%.12s)", info.Commit)
				}
				_, err := fmt.Fprintln(w, "pepswitch", info.Version, info.Go, info.Platform)
				return err
			})
		},
	}
	addJSONFlag(cmd)
	return cmd
}

func commit() string {
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return ""
}
