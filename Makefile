.PHONY: build demo run test lint bench clean

BIN := bin/epassca
# The appliance that 'make run' starts.
RUN_DIR ?= local/ca

build:
	@scripts/setup build
	go build -o $(BIN) ./cmd/epassca

demo: build
	@scripts/setup run
	$(BIN) demo

run: build
	@scripts/setup run
	@scripts/run $(BIN) $(RUN_DIR)

lint:
	@scripts/setup lint
	bin/golangci-lint run ./...
	go build ./...
	@scripts/check-imports
	npm run --silent lint

test: lint
	@scripts/setup test
	go test -race -count=1 -timeout 14m ./...

# BENCH picks benchmarks by name, as in: make bench BENCH=OCSP
BENCH ?= .
bench:
	@scripts/setup bench
	go test -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 30m ./softhsm-test/bench

clean:
	rm -rf bin
