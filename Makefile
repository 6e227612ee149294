# Tools and outside test suites are installed here, outside the tree.
TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/larder

GOLANGCI_VERSION := v2.15.0
GOLANGCI := $(TOOLS)/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint
HELM_VERSION := v4.3.2
HELM := $(TOOLS)/helm-$(HELM_VERSION)/helm
H2SPEC := $(TOOLS)/h2spec-v2.2.1/h2spec
APIDIFF_VERSION := v0.0.0-20261121134650-e1094eeca1b5
APIDIFF := $(TOOLS)/apidiff-$(APIDIFF_VERSION)/apidiff
# The commits whose exported names and stored formats must keep working, oldest first.
RELEASES := 121883c f372773
RELEASED := $(RELEASES:%=$(TOOLS)/release-%)
SUITE := $(TOOLS)/http-cache-tests/node_modules/http-cache-tests
NEXT_VERSION := 16.5.2
REACT_VERSION := 19.3.1
NEXT := $(TOOLS)/next-$(NEXT_VERSION)/node_modules

.PHONY: build test race lint cross compat conformance apps soak simulate bench pgo helm h2spec image-test

# The image and the packages have this tag too. It drops gRPC's debug pages, whose templates
# would make the linker keep every exported method, and the binary 12 MB larger.
build:
	CGO_ENABLED=0 go build -trimpath -tags grpcnotrace -o bin/larder .

test:
	go test ./...

race:
	CGO_ENABLED=1 go test -race -pgo=off -parallel 4 -timeout 30m ./...
	CGO_ENABLED=1 go test -race ./e2e -count=1 -run 'TestSoak$$' -soak 28s

lint: $(GOLANGCI)
	$(GOLANGCI) run ./...
	$(GOLANGCI) run --build-tags testclock ./proxy
	cd e2e/bench && $(GOLANGCI) run ./...
	cd e2e/manifests && $(GOLANGCI) run ./...

# The library has to build for systems on which the tests do not run.
cross:
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build -trimpath ./proxy/httpcache/...
	CGO_ENABLED=0 GOOS=windows GOARCH=amd64 go build -trimpath ./proxy/httpcache/...

compat: $(APIDIFF) $(RELEASED:=/larder) $(RELEASED:=/api)
	@set -e; scratch=$$(mktemp -d); trap 'rm -rf $$scratch' EXIT; \
	$(APIDIFF) -m -w $$scratch/api $$(go list -m); \
	for release in $(RELEASES); do \
		broken=$$($(APIDIFF) -m -incompatible $(TOOLS)/release-$$release/api $$scratch/api 2>$$scratch/log) || { cat $$scratch/log; exit 1; }; \
		test -z "$$broken" || { echo "Exported names have changed since $$release:"; echo "$$broken"; exit 1; }; \
	done
	go test ./e2e -count=1 -run TestReleased -released '$(foreach r,$(RELEASES),$r=$(abspath $(TOOLS))/release-$r/larder)'

# CACHE_TESTS is a checkout of the suite to run instead of its edition on npm.
conformance: build $(if $(CACHE_TESTS),,$(SUITE))
	CGO_ENABLED=0 go build -trimpath -o bin/conformance-library ./e2e/conformance/library
	node e2e/conformance/run.mjs bin/larder bin/conformance-library $(abspath $(or $(CACHE_TESTS),$(SUITE)))

APPS ?= wordpress,mediawiki,nextjs,symfony
apps: $(if $(findstring nextjs,$(APPS)),$(NEXT)/next)
	go test ./e2e -count=1 -v -timeout 20m -run '^TestApp[A-Z]' -apps '$(APPS)' -next-modules $(abspath $(NEXT))

SOAK ?= 12m
soak:
	go test ./e2e -count=1 -v -timeout 20m -run 'TestSoak$$' -soak $(SOAK)

simulate:
	go test ./proxy -count=1 -v -timeout 60m -run 'TestSimulation$$' -sim-requests 10000000
	go test ./proxy -count=1 -v -timeout 60m -run TestSimulatedPeers -sim-requests 1000000

# Run it on a machine that does nothing else. TRACES is a directory of traces to
# replay instead of the generated ones.
bench: build
	cd e2e/bench && go run ./proxies -larder ../../bin/larder -plot ../../docs/performance.svg
	cd e2e/bench && go run ./replay $(if $(TRACES),-traces $(abspath $(TRACES)))
	cd e2e/bench && go test ./core -run '^$$' -bench .
	cd e2e/bench && go test ./library -run '^$$' -bench .
	go test ./proxy/internal/store -run '^$$' -bench Million
	go test ./e2e -count=1 -v -run TestFleetBenchmark -fleet-bench

pgo: build
	rm -rf $(TOOLS)/profiles
	cd e2e/bench && go run ./proxies -larder ../../bin/larder -proxies larder -only 1k,keys,connect,h2-1k,pass,miss -rounds 1 -duration 6s -profile $(TOOLS)/profiles speed
	go tool pprof -proto $(TOOLS)/profiles/*.pprof > default.pgo

# The tests look for these on PATH, and then here.
helm: $(HELM)
h2spec: $(H2SPEC)

image-test:
	e2e/image/run

# The API server's version is the one that e2e/cluster/go.mod requires.
KUBE_VERSION := $(shell awk '$$1 == "k8s.io/kubernetes" {print $$2}' e2e/cluster/go.mod)
APISERVER := $(TOOLS)/kube-apiserver-$(KUBE_VERSION)/kube-apiserver

.PHONY: cluster-test
cluster-test: $(HELM) $(APISERVER)
	TOOLS=$(abspath $(TOOLS)) go test ./e2e -count=1 -v -timeout 15m -run '^TestCluster' -apiserver $(abspath $(APISERVER))

# The first build takes over ten minutes. Without the stamp, the server reports version 0.0.0 to Helm.
$(APISERVER):
	cd e2e/cluster && CGO_ENABLED=0 go build -trimpath -o $(abspath $@) \
		-ldflags '-s -w -X k8s.io/component-base/version.gitVersion=$(KUBE_VERSION)' k8s.io/kubernetes/cmd/kube-apiserver

$(HELM):
	GOBIN=$(@D) go install helm.sh/helm/v4/cmd/helm@$(HELM_VERSION)

# It has no go.mod, so e2e/h2spec pins what it needs.
$(H2SPEC):
	cd e2e/h2spec && go build -o $@ github.com/summerwind/h2spec/cmd/h2spec

$(APIDIFF):
	GOBIN=$(@D) go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)

$(RELEASED:=/src): $(TOOLS)/release-%/src:
	mkdir -p $@.tmp
	git archive -o $@.tar $*
	tar -xf $@.tar -C $@.tmp
	mv $@.tmp $@

$(RELEASED:=/larder): %/larder: | %/src
	cd $*/src && go build -pgo=off -buildvcs=false -o $(abspath $@) .

$(RELEASED:=/api): %/api: | $(APIDIFF) %/src
	cd $*/src && $(abspath $(APIDIFF)) -m -w $(abspath $@) $$(go list -m)

$(GOLANGCI):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

$(SUITE):
	npm install --prefix $(TOOLS)/http-cache-tests --ignore-scripts --no-audit --no-fund http-cache-tests@0.4.5

$(NEXT)/next:
	npm install --prefix $(dir $(NEXT)) --ignore-scripts --no-audit --no-fund --save-exact next@$(NEXT_VERSION) react@$(REACT_VERSION) react-dom@$(REACT_VERSION)

NFPM_VERSION := v2.48.0
NFPM := $(TOOLS)/nfpm-$(NFPM_VERSION)/nfpm
# VERSION, if it is set, replaces the version that packaging/version derives from git.
PLATFORMS := linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: dist dist-test

dist: $(NFPM) $(HELM)
	NFPM=$(NFPM) HELM=$(HELM) packaging/build dist $(PLATFORMS)

# It builds in a directory of its own, so that what make dist has built stays whole.
dist-test: $(NFPM) $(HELM)
	NFPM=$(NFPM) HELM=$(HELM) packaging/build bin/dist-test $$(go env GOHOSTOS)/$$(go env GOHOSTARCH)
	go test ./e2e -count=1 -run '^TestPackage' -dist $(abspath bin/dist-test)

$(NFPM):
	GOBIN=$(@D) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
