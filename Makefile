GO ?= go
VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo v0.1.0)
LINTER_VERSION = 2.12.2
LINTER = build/tools/golangci-lint-$(LINTER_VERSION)/bin/golangci-lint
GO_BUILD = CGO_ENABLED=0 $(GO) build -trimpath -ldflags '-X main.version=$(VERSION)'

.PHONY: build static demo test test-long test-kernels test-s3 soak fuzz bench lint linter clean

build:
	$(GO_BUILD) -o build/deltafs ./cmd/deltafs

# Fully static, for musl and containers. It loads none of the system's codecs.
static:
	$(GO_BUILD) -tags static -o build/static/deltafs ./cmd/deltafs

demo: build
	GO=$(GO) scripts/demo build/deltafs

test:
	scripts/test-deps
	GO=$(GO) RACE='$(RACE)' scripts/test -timeout 17m $(TESTFLAGS)

# Every crash point and 200 random kills for each format, and the soak.
test-long:
	scripts/test-deps
	DELTAFS_TEST_LONG=1 GO=$(GO) RACE='$(RACE)' scripts/test -timeout 3h $(TESTFLAGS)

test-kernels:
	scripts/test-deps qemu-system-x86 busybox-static cpio
	scripts/test-kernels

# Publishes to Ceph's S3 gateway, which it installs and starts on loopback.
test-s3:
	GO=$(GO) scripts/test-s3

soak:
	DELTAFS_TEST_LONG=1 $(GO) test -timeout 1h -count 1 -v -run Soak ./integration/...

FUZZTIME ?= 3m
fuzz:
	GO=$(GO) scripts/fuzz $(FUZZTIME)

BENCH ?= Peers
bench:
	scripts/test-deps bsdiff casync rsync squashfuse
	$(GO) test -timeout 3h -run '^$$' -bench '$(BENCH)' -benchtime 1x ./integration/bench

# These settings are those of the build, whose results are thus used again.
lint linter: export CGO_ENABLED = 0
lint linter: export GOFLAGS += -trimpath
# A cache that checkouts share gives findings under the paths of another, which may have gone.
lint: export GOLANGCI_LINT_CACHE = $(abspath build/lint-cache)
lint: $(LINTER)
	$(GO) build ./...
	$(GO) vet ./...
	$(GO) vet -tags static ./internal/compress/native
	$(LINTER) run --build-tags manpages

linter: $(LINTER)

# conda-forge's build saves compiling the linter, which takes minutes.
$(LINTER):
	micromamba create -q -y -p $(abspath $(dir $@)..) -c conda-forge --no-deps golangci-lint=$(LINTER_VERSION) || \
		GOBIN=$(abspath $(dir $@)) $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINTER_VERSION)

clean:
	rm -rf build

include install.mk
