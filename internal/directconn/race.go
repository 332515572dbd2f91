//go:build race

package directconn

// raceDetector needs the standard library's reads and writes, from which it learns that a message orders two goroutines.
const raceDetector = true
