.DEFAULT_GOAL := help
SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c

TARGET := $(or $(CARGO_TARGET_DIR),target)
# Where `make images` tags the two images: $(REGISTRY)/sojourn:$(TAG) and $(REGISTRY)/sojourn-demo:$(TAG).
REGISTRY ?= localhost
TAG ?= dev
# The Cargo profile of the binaries in them. Kind takes those that the tests and the demo have built.
PROFILE ?= release
e2e kind: PROFILE = dev
# The tests turn this feature on, so a build without it could reuse little of theirs.
FEATURES = $(if $(filter dev,$(PROFILE)),--features tokio/test-util)

# $(call with,TOOLS) puts those tools on PATH, behind your own, after building or fetching them.
with = tools=$$(tests/tools/install $(1)); PATH=$$PATH:$$tools SOJOURN_TOOLS=$$tools
BUILD_TOOLS := kubernetes helm prometheus nginx chromium curl examples wheels $(notdir $(wildcard tests/tools/recipes/*))

.PHONY: help demo test test-install e2e kind kind-down images tools fmt lint generate simulation fuzz figures bench

help: ## List these commands
	@awk -F':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile

demo: ## Watch rooms move on a local control plane, with Prometheus and a live map
	@tests/tools/install kubernetes prometheus >/dev/null & cargo build --locked --bins --example demo; wait $$!
	@$(call with,kubernetes prometheus) exec $(TARGET)/debug/examples/demo

test: ## Run every test that needs no Docker, on a real API server
	@$(call with,$(BUILD_TOOLS)) cargo test --locked --no-fail-fast -- --test-threads 4

test-install: ## Install from `cargo package` output and from a git URL, and try each result
	@$(call with,kubernetes) tests/tools/try-install

e2e: images ## Run the tests that need real pods, on kind
	@$(call with,kind helm) tests/tools/kind-cluster test

kind: images ## Start a kind cluster with the operator and the examples, and leave it up
	@$(call with,kind helm) tests/tools/kind-cluster up

kind-down: ## Delete that cluster
	@$(call with,kind) tests/tools/kind-cluster down

images: ## Build the operator's and the demo server's images (on Linux)
	@mkdir -p $(TARGET)/image
	@cp deploy/Dockerfile $(TARGET)/image
	@for binary in sojourn sojourn-demo; do \
	  cargo rustc --locked --profile $(PROFILE) $(FEATURES) --bin $$binary -- -C target-feature=+crt-static -C strip=symbols; \
	  cp $(TARGET)/$(PROFILE:dev=debug)/$$binary $(TARGET)/image; \
	done
	@for binary in sojourn sojourn-demo; do \
	  docker build --quiet --target $$binary --tag $(REGISTRY)/$$binary:$(TAG) $(TARGET)/image; \
	done

tools: ## Do every download and tool build now, so that the rest works offline
	@tests/tools/install $(BUILD_TOOLS) >/dev/null
	cargo fetch --locked

fmt: ## Format the code
	cargo fmt

lint: ## Run the linters and type checkers (needs cargo-deny, shellcheck, ruff, mypy and Node.js)
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings
	cargo clippy --locked --no-default-features --features k8s-openapi/earliest --package sojourn --test cluster -- -D warnings
	cargo deny --locked check licenses sources
	RUSTDOCFLAGS=-Dwarnings cargo doc --locked --no-deps --lib
	shellcheck .ci/run benches/figures deploy/render tests/tools/install tests/tools/kind-cluster tests/tools/try-install sdk/node/check sdk/python/check deploy/examples/proxies/run-nginx $(wildcard tests/tools/recipes/*)
	CGO_ENABLED=0 go vet -C deploy/examples/hub -trimpath .
	CGO_ENABLED=0 go vet -C tests/tools -trimpath -tags extras .
	npx --yes oxlint@1.98.0 --deny-warnings src/cli/ui/page.js deploy/examples/yjs tests/programs tests/release
	sdk/node/check
	sdk/python/check
	ruff check --no-cache deploy tests
	mypy --strict --cache-dir /dev/null deploy/examples/counter.py
	@$(call with,examples); MYPYPATH=sdk/python/src mypy --strict --cache-dir /dev/null --python-executable "$$(dirname "$$(PATH=$$tools command -v hub)")/python/bin/python" deploy/examples/fastapi/server.py

generate: ## Rewrite the CRDs, the plain manifest and the generated pages
	@cargo build --locked --bins --example demo
	$(TARGET)/debug/sojourn generate .
	@$(call with,helm) deploy/render >deploy/sojourn.yaml

simulation: ## Run the fault simulations on 100,000 seeds, and ten minutes of the storm
	SOJOURN_SEEDS=100000 cargo test --locked --lib no_fault_loses -- --nocapture
	@$(call with,$(BUILD_TOOLS)) SOJOURN_STORM_SECONDS=600 cargo test --locked --test cluster storm:: -- --nocapture

fuzz: ## Give everything that Sojourn parses 100 times the usual mutations
	SOJOURN_FUZZ=100 cargo test --locked --lib -- no_input_makes whatever_is_accepted no_body_can

figures: ## Compute the figures in docs/algorithms.md; DATA=FOLDER adds those on real data
	@cargo build --locked --release --bin sojourn
	@benches/figures $(TARGET)/release/sojourn $(DATA)

bench: ## Measure speed and memory beside their baselines; ONLY=NAME runs one part
	@cargo bench --locked --bench engine -- $(ONLY)
	@$(call with,kubernetes scheduler) cargo bench --locked --bench operator -- $(ONLY)
	@$(call with,kubernetes nginx wheels postgres) cargo bench --locked --bench relay -- $(ONLY)
