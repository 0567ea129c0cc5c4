# The commit's time makes each package newer than the one before.
COMMIT = $(shell TZ=UTC0 git log -1 --date=format-local:%Y%m%d%H%M%S --format=%cd.%h 2>/dev/null || echo 0.source)
VERSION ?= 0.2.0+$(COMMIT)$(shell git status --porcelain -uno 2>/dev/null | grep -q . && echo .dirty)
DIST ?= dist
ARCHES ?= amd64 arm64 armv7
ARCH ?= $(patsubst arm,armv7,$(shell go env GOARCH 2>/dev/null))
IMAGE ?= confucius-gw
FUZZTIME ?= 20s
# nolab leaves out the demo and the lab.
TAGS ?=

# The same for every target, so that they share one build cache.
export CGO_ENABLED = 0
export GOFLAGS += -trimpath

BUILD = go build -tags '$(TAGS)' -ldflags '-s -w -X main.release=$(VERSION)'
NFPM = go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
UNITS = $(shell go list ./... | grep -v /integration)
# Go finds this by itself, and optimises the program for what it shows to be busy.
PROFILE = cmd/confucius-gw/default.pgo

.PHONY: build install uninstall test test-arm test-vm test-kit lint fuzz profile bench bench-kit soak dist image FORCE

build:
	$(BUILD) -o confucius-gw ./cmd/confucius-gw

install:
	@scripts/install

uninstall:
	@scripts/install -u

# Without root, or a tool, the tests that need it are skipped and listed.
test:
	@scripts/install-packages test
	@scripts/run-tests $(UNITS)
	@scripts/run-tests -progress -count=1 -parallel 4 -timeout 20m ./integration

test-arm:
	@scripts/install-packages arm
	GOARCH=arm64 go test -exec qemu-aarch64-static $(UNITS)
	GOARCH=arm GOARM=7 go test -exec qemu-arm-static $(UNITS)

test-vm:
	@scripts/install-packages test vm
	scripts/test-vm

test-kit:
	@scripts/install-packages kit
	scripts/test-kit arm64
	scripts/test-kit armv7

lint:
	golangci-lint run --build-tags throwaway ./...
	golangci-lint run --build-tags nolab ./cmd/...
	go vet -tags throwaway ./...
	go vet -tags nolab ./cmd/...

fuzz:
	@set -e; for p in $(UNITS); do for f in $$(go test -list '^Fuzz' $$p | grep ^Fuzz); do \
		echo $$p $$f; go test -run '^$$' -fuzz "^$$f$$" -fuzztime $(FUZZTIME) $$p; done; done

profile:
	go test -run '^$$' -bench Packet -o $(DIST)/engine.test -cpuprofile $(PROFILE) ./internal/engine

bench: bench-kit
	@scripts/install-packages test
	$(KIT)/run all

# A folder to copy to another machine, such as a Pi with ARCH=arm64.
KIT = $(DIST)/bench-$(ARCH)
bench-kit: $(DIST)/confucius-gw-linux-$(ARCH)
	install -D $< $(KIT)/confucius-gw
	install packaging/run-benchmarks $(KIT)/run
	GOOS=linux GOARCH=$(ARCH:armv7=arm) GOARM=7 go test -c -pgo $(PROFILE) -ldflags '-s -w' -o $(KIT)/ ./integration ./internal/engine

soak:
	@scripts/install-packages test
	go test -run '^$$' -bench Soak -benchtime 1x -timeout 0 ./integration

dist: $(ARCHES:%=$(DIST)/confucius-gw-linux-%)
	gzip -9nc packaging/confucius-gw.8 >$(DIST)/confucius-gw.8.gz
	sed -f packaging/template.sed packaging/confucius-gw.service >$(DIST)/confucius-gw@.service
	set -e; for a in $(ARCHES); do \
		DIST=$(DIST) ARCH=$$a NFPM_ARCH=$$(echo $$a | tr -d v) VERSION=$(VERSION) $(NFPM) package -f packaging/nfpm.yaml -p deb -t $(DIST); done

$(DIST)/confucius-gw-linux-%: FORCE
	GOOS=linux GOARCH=$(*:armv7=arm) GOARM=7 $(BUILD) -o $@ ./cmd/confucius-gw

image: $(DIST)/confucius-gw-linux-$(ARCH)
	docker build --network none --build-arg BINARY=$(notdir $<) -t $(IMAGE) -f Dockerfile $(DIST)
