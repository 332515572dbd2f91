# Tests on other kernels and on arm64, in QEMU. The Makefile includes this file, and docs/hosts.md explains it.

KERNELS ?= 6.1,6.12
GUEST = $(GO) run ./internal/guest -short

# These load every BPF program but the switch's for XDP, which the tests of drivers load.
PROGRAM_TESTS = ./bench/internal/tester:ALaneGoesOn ./bench/internal/rig:EachFlowIsSentOnce ./internal/e2e/hosts:AKilledSwitchOnTC
GUEST_TESTS ?= $(PROGRAM_TESTS) ./internal/e2e/hosts:AGuestWithTSO \
	'./dataplane:Executors|InsertFlow|InTheKernel|OldAction|RegainsGRO|Alive|TCHook|Merged|SetQueue|LeftAs|Mends|Rewriting' \
	'./dataplane/internal/engine:NoFrameIsTaken|AllOrNone|APort|ZeroCopy|LLDP|Outlives|QueueCount|ItsLink|ARefused|Overflow' \
	./internal/demo:DemoPasses ./internal/e2e/controller:FRR ./internal/e2e/kernels

.PHONY: test-kernels test-guest test-package test-kernels-quick
test-kernels: test-guest test-package

test-guest:
	$(GUEST) -kernels $(KERNELS) $(GUEST_TESTS)

test-package:
	for version in 1.0 1.1; do $(MAKE) deb ARCH=amd64 VERSION=$$version DIST=bin/guest || exit; done
	$(GUEST) -kernels $(KERNELS) -systemd ./internal/e2e/kernels:Package

# CI's share: the oldest verifier, and the two set-ups of virtio-net with several queues.
test-kernels-quick:
	$(GUEST) -kernels 6.1 $(PROGRAM_TESTS) './internal/e2e/kernels:TestVirtio/queues_default|TestVirtio/spare_xdp'

ARM64_TESTS ?= ./mpls ./flowtable/... ./dataplane/... ./openflow ./ofagent ./controller/... ./internal/pinned ./internal/hostlink

# Without these capabilities the tests that need root skip: QEMU does not translate AF_XDP and BPF.
.PHONY: test-arm64
test-arm64:
	CI= GOARCH=arm64 $(GO) test -short -timeout 30m -exec \
		'env -u GOARCH PEPSWITCH_TEST_EMULATED=true $(if $(SUDO),,setpriv --bounding-set=-sys_admin,-net_admin,-bpf) qemu-aarch64' $(ARM64_TESTS)
