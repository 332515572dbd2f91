//go:build race

package testenv

// Race reports whether the race detector is on. It allocates, so counts of allocations mean nothing under it.
const Race = true

// raceCost is how many times more memory and time a program may need under the race detector.
const raceCost = 15
