GOLANGCI_LINT ?= golangci-lint
# A count, because the fuzzer of Go 1.26 can take the end of a duration for a failure.
FUZZTIME ?= 200000x

# Packages whose tests share memory between goroutines, and suites whose servers are worth running under the detector.
RACE_PACKAGES = $(shell go list ./... | grep -E '/(node|node/(aof|replication|script|store)|sentinel.*|cluster|proxy|internal/(conf|metrics|socket))$$')
RACE_SUITES = ./test/server

.PHONY: build up test race lint fuzz bench chaos soak upgrade simulate chaos-compose dist clean

build:
	CGO_ENABLED=0 go build -o redoubt .

up: build
	./redoubt up

# NO_SKIP=1 fails a test that is skipped for want of a tool.
test:
	go run ./test/run $(if $(NO_SKIP),-no-skip) ./...

race:
	go build -race -o bin/redoubt-race .
	GORACE=halt_on_error=1 REDOUBT_BINARY=$(CURDIR)/bin/redoubt-race go run ./test/run -- -race $(RACE_PACKAGES) $(RACE_SUITES)

lint:
	$(GOLANGCI_LINT) run ./...

fuzz:
	@set -e; for dir in $$(git grep -l '^func Fuzz' -- '*_test.go' | xargs -n1 dirname | sort -u); do \
		for target in $$(go test -list '^Fuzz' ./$$dir | grep '^Fuzz'); do \
			echo "$$dir $$target"; go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) ./$$dir | tail -n 20 | grep -v '^fuzz: ' | tee /dev/stderr | grep -q '^ok'; \
		done; \
	done

# ONLY is a regular expression over the names that `go run ./test/bench -list` prints.
bench: build
	go run ./test/bench -binary ./redoubt -only '$(value ONLY)'

# Real processes under FAULTS faults drawn from SEED, then proof that the checker notices a missing safeguard.
# RUN and ONLY are regular expressions over the tests and the faults. Runs with different seeds can go side by side.
SEED ?= $(shell date +%s)
FAULTS ?= 50
chaos:
	go test ./test/chaos -tags soak -count=1 -timeout 0 -v -run '$(value RUN)' -timed -seed $(SEED) -faults $(FAULTS) -only '$(value ONLY)'

SOAK ?= 10m
soak:
	go test ./test/failover -tags soak -count=1 -timeout 0 -v -run FullLoad -soak $(SOAK)

# The last release, built from the history, is upgraded to this tree.
RELEASED = 96d0f49
upgrade: build
	set -e; source=$$(mktemp -d); trap 'rm -rf "$$source"' EXIT; \
		git archive $(RELEASED) | tar -x -C "$$source"; go -C "$$source" build -o $(CURDIR)/bin/redoubt-released .
	REDOUBT_BINARY=$(CURDIR)/bin/redoubt-released go test ./test/failover ./test/sentinel -tags upgrade -count=1 -v -run Released -upgrade-to $(CURDIR)/redoubt

SEEDS ?= 100000
simulate:
	go test ./test/sim -count=1 -timeout 0 -v -seeds $(SEEDS) -nodes 1000

# Needs Docker and Compose.
chaos-compose: build
	go test -tags compose -count=1 -timeout 20m -v ./test/compose

dist:
	deploy/dist.sh dist

clean:
	rm -rf redoubt bin dist
