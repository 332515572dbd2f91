package cli

import (
	"io"

	"github.com/spf13/cobra"

	"pepswitch/internal/display"
)

// addJSONFlag gives a command the --json flag that printResult obeys.
func addJSONFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("json", false, "print JSON")
}

func wantsJSON(cmd *cobra.Command) bool {
	asJSON, err := cmd.Flags().GetBool("json")
	return err == nil && asJSON
}

// printResult prints result as JSON if --json was given, and otherwise calls text.
func printResult[T any](cmd *cobra.Command, result T, text func(io.Writer, T) error) error {
	if wantsJSON(cmd) {
		return display.JSON(cmd.OutOrStdout(), result)
	}
	return text(cmd.OutOrStdout(), result)
}
