// Command pepswitch is a software MPLS edge and core switch, with its controller, lab and tools.
package main

import (
	"os"

	"pepswitch/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:]))
}
