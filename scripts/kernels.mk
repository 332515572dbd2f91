# Tests on other kernels and on arm64, in QEMU. The Makefile includes this file, and docs/hosts.md explains it.

KERNELS ?= 6.1,6.12
GUEST = $(GO) run ./internal/guest -short

# With the switch's own tests, these load every BPF program.
PROGRAM_TESTS = ./bench/internal/tester:ALaneGoesOn ./bench/internal/rig:EachFlowIsSentOnce ./dataplane/internal/engine:NoFrameIsTaken
GUEST_TESTS ?= $(PROGRAM_TESTS) './dataplane:Executors|InsertFlow|InTheKernel|OldAction|RegainsGRO|Alive' \
	'./dataplane/internal/engine:AllOrNone|APort|ZeroCopy|LLDP|Outlives|QueueCount|ItsLink|ARefused|Overflow' \
	./internal/demo:DemoPasses ./internal/e2e/kernels

.PHONY: test-kernels test-guest test-package test-kernels-quick
test-kernels: test-guest test-package

test-guest:
	$(GUEST) -kernels $(KERNELS) $(GUEST_TESTS)

test-package:
	for version in 1.0 1.1; do $(MAKE) deb ARCH=amd64 VERSION=$$version DIST=bin/guest || exit; done
	$(GUEST) -kernels $(KERNELS) -systemd ./internal/e2e/kernels:Package

# CI's share: the oldest verifier, and the set-up in which a redirect crashes the kernel.
test-kernels-quick:
	$(GUEST) -kernels 6.1 $(PROGRAM_TESTS) './internal/e2e/kernels:Virtio$$/spare/default'

ARM64_TESTS ?= ./mpls ./flowtable/... ./dataplane/... ./openflow ./ofagent ./controller/... ./internal/pinned ./internal/hostlink

# Without these capabilities the tests that need root skip: QEMU does not translate AF_XDP and BPF.
.PHONY: test-arm64
test-arm64:
	CI= GOARCH=arm64 $(GO) test -short -timeout 30m -exec \
		'env -u GOARCH PEPSWITCH_TEST_EMULATED=true $(if $(SUDO),,setpriv --bounding-set=-sys_admin,-net_admin,-bpf) qemu-aarch64' $(ARM64_TESTS)
