// Package kernels tests the switch on real drivers, against Linux's own MPLS, and as a systemd service. The tests
// run in a guest of internal/guest, whose NICs they take: see `make test-kernels`.
package kernels
