//go:build race

package openflow

// raceDetector needs the standard library's reads and writes, from which it learns that a message orders two goroutines.
const raceDetector = true
