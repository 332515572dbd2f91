# One static binary: nothing here needs cgo but the race detector.
export CGO_ENABLED = 0

GO ?= go
PYTHON_FILES = $(shell git ls-files '*.py')

.PHONY: build
build:
	$(GO) build -o bin/pepswitch ./cmd/pepswitch

# Namespaces and XDP need root. The build does not, and root may not have Go.
SUDO = $(if $(filter 0,$(shell id -u)),,sudo)

.PHONY: demo
demo: build
	$(SUDO) bin/pepswitch demo

# Tests that need root or a tool skip without it, and say so under `go test -v`.
.PHONY: test
test:
	$(GO) test -timeout 25m ./...
	@scripts/say-skipped

# The part of `make test` that compares the API, flags, JSON keys, metrics and files with the last release's.
.PHONY: test-release
test-release:
	$(GO) test ./internal/e2e/release

# Numbered traffic through a lab that is being disturbed, ending with a ledger of every packet.
SOAK_DURATION ?= 20m
SOAK_HOOK ?= tc

.PHONY: soak
soak: build
	$(GO) build -o bin/soak ./internal/soak
	$(SUDO) bin/soak -duration $(SOAK_DURATION) -hook $(SOAK_HOOK)

.PHONY: lint
lint:
	golangci-lint run ./...
	$(GO) vet ./...
	$(if $(PYTHON_FILES),flake8 $(PYTHON_FILES))
	$(if $(PYTHON_FILES),mypy $(PYTHON_FILES))

# Compiles the BPF programs, which needs clang and libbpf's headers. The results are committed.
.PHONY: generate
generate:
	$(GO) generate ./...

.PHONY: clean
clean:
	rm -rf bin dist

# The os-ken switch tester; both need root. See docs/openflow.md.
.PHONY: conformance conformance-quick
conformance: build
	scripts/conformance all

conformance-quick: build
	scripts/conformance quick

# These two rewrite the figures and plots of README.md and docs/. They want an idle machine, and pass FLAGS on.
# bench takes twenty minutes at most, as root; ONLY=tcp,latency runs those sections again. experiment takes twelve.
.PHONY: bench experiment
bench: build
	scripts/bench-series $(if $(ONLY),--only $(ONLY)) $(FLAGS)

experiment: build
	SUDO=$(SUDO) scripts/experiment-series $(FLAGS)

.DEFAULT_GOAL = all
include scripts/packaging/install.mk scripts/kernels.mk
