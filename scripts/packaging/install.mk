# Installing and packaging. The Makefile includes this file.

PREFIX ?= /usr/local
UNITDIR ?= $(PREFIX)/lib/systemd/system
ARCH ?= $(shell command -v $(GO) >/dev/null && $(GO) env GOARCH)
VERSION ?= $(shell sed -n 's/^var release = "\(.*\)"$$/\1/p' internal/cli/version.go)
BINARY = bin/pepswitch
DIST = dist
UNITS = pepswitch.service pepswitch-controller.service

# These have real prerequisites, so that `sudo make install` needs no Go after `make`.
SOURCE_FOLDERS = bench cmd controller dataplane flowtable internal mpls ofagent openflow scripts/manuals
SOURCES := go.mod go.sum $(shell find $(SOURCE_FOLDERS) -name testdata -prune -o -type f ! -name '*_test.go' -print)
MANUALS = bin/share
VERSION_FLAG = -X pepswitch/internal/cli.release=$(VERSION)

.PHONY: all
all: bin/pepswitch $(MANUALS)/man

bin/pepswitch: $(SOURCES)
	$(GO) build $(GUIDED) -o $@ ./cmd/pepswitch

$(MANUALS)/man: $(SOURCES)
	rm -rf "$(MANUALS)"
	GOARCH= $(GO) run ./scripts/manuals "$(MANUALS)"

.PHONY: install
install: $(BINARY) $(MANUALS)/man
	install -Dm755 "$(BINARY)" "$(DESTDIR)$(PREFIX)/bin/pepswitch"
	for file in $$(cd "$(MANUALS)" && find . -type f); do install -Dm644 "$(MANUALS)/$$file" "$(DESTDIR)$(PREFIX)/share/$$file" || exit; done
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/pepswitch" scripts/mininet_pepswitch.py
	install -Dm644 -t "$(DESTDIR)$(PREFIX)/share/doc/pepswitch" LICENSE NOTICE $(wildcard README.md)
	for file in $$(find docs examples -type f ! -name '*.go' ! -name '*.pyc'); do install -Dm644 "$$file" "$(DESTDIR)$(PREFIX)/share/doc/pepswitch/$$file" || exit; done
	for unit in $(UNITS); do sed 's|@BINDIR@|$(PREFIX)/bin|' "scripts/packaging/$$unit" | install -Dm644 /dev/stdin "$(DESTDIR)$(UNITDIR)/$$unit" || exit; done

.PHONY: uninstall
uninstall:
	rm -f "$(DESTDIR)$(PREFIX)/bin/pepswitch" $(foreach unit,$(UNITS),"$(DESTDIR)$(UNITDIR)/$(unit)")
	rm -f "$(DESTDIR)$(PREFIX)/share/man/man8/"pepswitch.8 "$(DESTDIR)$(PREFIX)/share/man/man8/"pepswitch-*.8
	rm -f "$(DESTDIR)$(PREFIX)/share/bash-completion/completions/pepswitch" "$(DESTDIR)$(PREFIX)/share/zsh/vendor-completions/_pepswitch"
	rm -f "$(DESTDIR)$(PREFIX)/share/fish/vendor_completions.d/pepswitch.fish"
	rm -rf "$(DESTDIR)$(PREFIX)/share/pepswitch" "$(DESTDIR)$(PREFIX)/share/doc/pepswitch"

.PHONY: static
static: $(DIST)/pepswitch-linux-amd64 $(DIST)/pepswitch-linux-arm64

# Rebuilt each time, since VERSION may have changed.
$(DIST)/pepswitch-linux-%: FORCE
	GOOS=linux GOARCH=$* $(GO) build $(GUIDED) -ldflags '-s -w $(VERSION_FLAG)' -o $@ ./cmd/pepswitch

.PHONY: deb
deb: $(DIST)/pepswitch-linux-$(ARCH) $(MANUALS)/man
	GO="$(GO)" MAKE="$(MAKE)" scripts/packaging/build-deb "$(ARCH)" "$(VERSION)" "$<" "$(DIST)"

.PHONY: FORCE
FORCE:
