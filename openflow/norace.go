//go:build !race

package openflow

const raceDetector = false
