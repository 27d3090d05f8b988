TARGET := $(or $(CARGO_TARGET_DIR),target)
VEDGE := $(TARGET)/release/vedge
# Clips and suites that the rigs download.
RIGS := $(TARGET)/rigs
# A folder of real video for the rigs.
CLIPS ?= $(RIGS)/clips

.PHONY: build run test players pages cache-tests cluster faults scale bench bench-serve bench-layers

build:
	scripts/deps.sh run
	cargo build --release --locked

# ARGS passes flags on, as in: make run ARGS='--listen :8081'
run: build
ifdef ORIGIN
	@echo 'Each video at $(ORIGIN) is at the same path on the edge: http://127.0.0.1:8080/ unless set otherwise.'
	exec $(VEDGE) serve --origin '$(ORIGIN)' $(ARGS)
else
	exec $(VEDGE) demo $(ARGS)
endif

test:
	scripts/deps.sh test
	cargo test --locked

players: build $(CLIPS)
	scripts/deps.sh players
	scripts/players.py $(VEDGE) $(CLIPS) $(RIGS)

cache-tests: build
	scripts/deps.sh cache-tests
	scripts/cache-tests.sh $(VEDGE) $(RIGS)

cluster: build
	scripts/deps.sh namespaces
	scripts/cluster.py $(VEDGE)

pages: build $(CLIPS)
	scripts/deps.sh players
	scripts/deps.sh namespaces
	scripts/pages.py $(VEDGE) $(CLIPS) $(RIGS)

faults: build
	scripts/deps.sh test
	scripts/deps.sh disks
	VEDGE_KILLS=500 cargo test --locked --test node faults::
	scripts/disks.py $(VEDGE)

# PARTS picks some of: bins viewers memory soak
scale: build $(CLIPS)
	scripts/deps.sh bench
	scripts/scale.py $(VEDGE) $(CLIPS) $(PARTS)

bench: bench-serve bench-layers

bench-serve: build
	scripts/deps.sh bench
	scripts/bench-serve.py $(VEDGE)

bench-layers: build $(CLIPS)
	scripts/deps.sh bench
	/usr/bin/python3 scripts/bench-layers.py $(VEDGE) $(CLIPS)

$(RIGS)/clips:
	scripts/deps.sh bench
	scripts/clips.sh $@

.NOTPARALLEL:
