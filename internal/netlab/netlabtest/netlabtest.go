// Package netlabtest gives tests their network namespaces.
package netlabtest

import (
	"testing"

	"pepswitch/internal/netlab"
	"pepswitch/internal/testenv"
)

// Namespace returns a new namespace that lasts until the test ends. It stops a test that lacks root.
func Namespace(t testing.TB) *netlab.Namespace {
	t.Helper()
	testenv.NeedRoot(t)
	ns, err := netlab.NewNamespace()
	testenv.Check(t, err)
	t.Cleanup(ns.Close)
	return ns
}
