//go:build !race

package testenv

// Race reports whether the race detector is on. It allocates, so counts of allocations mean nothing under it.
const Race = false

const raceCost = 1
