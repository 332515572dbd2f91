//go:build !race

package directconn

const raceDetector = false
