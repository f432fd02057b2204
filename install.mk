# Installing and packaging. docs/system.md describes the targets and variables.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
DOCDIR ?= $(DATADIR)/doc/deltafs
UNITDIR ?= $(PREFIX)/lib/systemd/system
SYSCONFDIR ?= /etc
# mount(8) does not look for helpers in /usr/local.
HELPERDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/sbin,$(PREFIX)/sbin)
PORTAGE_MODULES ?= $(shell python3 -c 'import portage.sync; print(portage.sync.__path__[0] + "/modules")')
BUILD ?= build
BINARY ?= $(BUILD)/deltafs

SOURCES = go.mod go.sum $(shell find . -path ./build -prune -o -name '*.go' ! -name '*_test.go' -print)
HELPERS = mount.deltafs mount.fuse.deltafs
UNITS = $(notdir $(wildcard contrib/systemd/*))
BASH_COMPLETION = $(DESTDIR)$(DATADIR)/bash-completion/completions/deltafs
ZSH_COMPLETION = $(DESTDIR)$(DATADIR)/zsh/site-functions/_deltafs
FISH_COMPLETION = $(DESTDIR)$(DATADIR)/fish/vendor_completions.d/deltafs.fish
WITH_BINDIR = sed 's|/usr/bin/deltafs|$(BINDIR)/deltafs|'

.PHONY: all install install-openrc install-portage uninstall package test-automount

# These are files, so that after `make all` root can install without Go.
all: $(BINARY) $(BUILD)/manual/done

$(BUILD)/deltafs: $(SOURCES)
	$(GO_BUILD) -o $@ ./cmd/deltafs
	touch $@

$(BUILD)/static/deltafs: $(SOURCES)
	$(GO_BUILD) -tags static -o $@ ./cmd/deltafs
	touch $@

$(BUILD)/manual/done: $(SOURCES) docs/commands.md
	rm -rf $(@D)
	CGO_ENABLED=0 GOOS= GOARCH= $(GO) run -trimpath -tags manpages -ldflags '-X main.version=$(VERSION)' ./cmd/deltafs $(@D)
	touch $@

install: all
	install -D -m 755 $(BINARY) "$(DESTDIR)$(BINDIR)/deltafs"
	umask 022; mkdir -p "$(DESTDIR)$(HELPERDIR)" "$(DESTDIR)$(UNITDIR)"
	for helper in $(HELPERS); do ln -sf "$(BINDIR)/deltafs" "$(DESTDIR)$(HELPERDIR)/$$helper" || exit; done
	umask 022; for unit in $(UNITS); do $(WITH_BINDIR) contrib/systemd/$$unit >"$(DESTDIR)$(UNITDIR)/$$unit" || exit; done
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/man/man1" $(BUILD)/manual/man1/*
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/man/man8" $(BUILD)/manual/man8/*
	install -D -m 644 $(BUILD)/manual/completion.bash "$(BASH_COMPLETION)"
	install -D -m 644 $(BUILD)/manual/completion.zsh "$(ZSH_COMPLETION)"
	install -D -m 644 $(BUILD)/manual/completion.fish "$(FISH_COMPLETION)"
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/deltafs/portage/deltafs" contrib/portage/deltafs/*.py
	for page in LICENSE $$(find *.md docs -name '*.md' 2>/dev/null); do install -D -m 644 $$page "$(DESTDIR)$(DOCDIR)/$$page" || exit; done

install-openrc:
	install -D -m 755 contrib/openrc/deltafs.initd "$(DESTDIR)$(SYSCONFDIR)/init.d/deltafs"
	$(WITH_BINDIR) -i "$(DESTDIR)$(SYSCONFDIR)/init.d/deltafs"
	conf="$(DESTDIR)$(SYSCONFDIR)/conf.d/deltafs"; test -e "$$conf" || install -D -m 644 contrib/openrc/deltafs.confd "$$conf"

install-portage:
	@test -n "$(PORTAGE_MODULES)" || { echo "python3 has no Portage; set PORTAGE_MODULES to its sync/modules directory" >&2; exit 1; }
	install -D -m 644 -t "$(DESTDIR)$(PORTAGE_MODULES)/deltafs" contrib/portage/deltafs/*.py

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/deltafs" $(HELPERS:%="$(DESTDIR)$(HELPERDIR)/%") $(UNITS:%="$(DESTDIR)$(UNITDIR)/%")
	rm -f "$(DESTDIR)$(DATADIR)"/man/man1/deltafs.1 "$(DESTDIR)$(DATADIR)"/man/man1/deltafs-*.1 "$(DESTDIR)$(DATADIR)/man/man8/mount.deltafs.8"
	rm -f "$(BASH_COMPLETION)" "$(ZSH_COMPLETION)" "$(FISH_COMPLETION)"
	rm -rf "$(DESTDIR)$(DATADIR)/deltafs" "$(DESTDIR)$(DATADIR)/doc/deltafs"

package: all $(BUILD)/static/deltafs
	MAKE="$(MAKE)" scripts/package $(BUILD) $(VERSION) $$($(GO) env GOARCH)

test-automount: package
	scripts/test-automount $(BUILD)/package/deltafs_*.deb $(or $(GUEST_ROOT),$(BUILD)/guest)
