package cli

import (
	"github.com/spf13/cobra"

	"pepswitch/bench"
)

// addCommands lists every command, under the heading that it has in the help.
func addCommands(root *cobra.Command) {
	running := addHeading(root, "Run a switch or a controller:")
	running(newRunCommand(), newControllerCommand())

	operating := addHeading(root, "Look inside and change a switch:")
	operating(newShowCommand(), newTopCommand(), newFlowsCommand(), newTraceCommand(), newCaptureCommand(), newPortCommand(), newDoctorCommand(), newReplayCommand())

	trying := addHeading(root, "Try it out:")
	trying(newDemoCommand(), newLabCommand())

	measuring := addHeading(root, "Measure it:")
	measuring(bench.Command(), newExperimentCommand())

	root.AddCommand(newVersionCommand())
}

// addHeading adds a heading to the help, and returns the function that adds commands under it.
func addHeading(root *cobra.Command, title string) func(...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	return func(commands ...*cobra.Command) {
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
}
