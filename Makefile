TARGET := $(or $(CARGO_TARGET_DIR),target)
VEDGE := $(TARGET)/release/vedge
# Clips and suites that the rigs download.
RIGS := $(TARGET)/rigs
# A folder of real video for the rigs.
CLIPS ?= $(RIGS)/clips
# The scripts that have type annotations.
TYPED := $(wildcard scripts/duplicates*.py) scripts/logins.py scripts/sites scripts/bench-layers.py scripts/screens.py

.PHONY: build run test players pages cache-tests logins lint-python cluster replay traces faults fuzz scale duplicates eval-labels programmes
.PHONY: bench bench-auto bench-serve bench-layers bench-simulate bench-fingerprint bench-lookup bench-plans
.PHONY: bench-analysis eval-shots eval-faces screens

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

logins: build $(CLIPS)
	scripts/deps.sh logins
	VEDGE_SEEDS=0..50 cargo test --locked --test node privacy::
	test -d $(RIGS)/sites || { python3 -m venv $(RIGS)/sites && $(RIGS)/sites/bin/pip install --quiet django flask kolibri; }
	unshare --net --map-root-user $(RIGS)/sites/bin/python scripts/logins.py $(VEDGE) $(CLIPS)/bigbuckbunny.mp4

lint-python:
	scripts/deps.sh python
	test -x $(RIGS)/lint/bin/mypy || { python3 -m venv $(RIGS)/lint && $(RIGS)/lint/bin/pip install --quiet ruff==0.17.8 mypy==2.5.0; }
	$(RIGS)/lint/bin/ruff check --no-cache $(TYPED)
	MYPYPATH=scripts $(RIGS)/lint/bin/mypy --cache-dir $(RIGS)/lint/cache --strict --allow-untyped-calls \
		--ignore-missing-imports --follow-imports silent $(TYPED)

cluster: build
	scripts/deps.sh namespaces
	scripts/cluster.py $(VEDGE)

replay: build
	scripts/deps.sh bench
	scripts/simulator.py $(VEDGE) replay

# TRACES is a folder of NAME.txt traces, with other simulators' results in reference.tsv.
traces: build
	scripts/simulator.py $(VEDGE) reference $(TRACES)

pages: build $(CLIPS)
	scripts/deps.sh players
	scripts/deps.sh namespaces
	scripts/pages.py $(VEDGE) $(CLIPS) $(RIGS)

faults: build
	scripts/deps.sh test
	scripts/deps.sh disks
	VEDGE_KILLS=500 cargo test --locked --test node faults::
	scripts/disks.py $(VEDGE)

fuzz:
	scripts/fuzz.sh $(RIGS)/fuzz $(SECONDS)

# PARTS picks some of: bins viewers memory soak
scale: build $(CLIPS)
	scripts/deps.sh bench
	scripts/scale.py $(VEDGE) $(CLIPS) $(PARTS)

# APART is a folder of videos of which no two may match.
duplicates: build $(CLIPS)
	scripts/deps.sh duplicates
	scripts/duplicates.py $(VEDGE) $(RIGS)/duplicates $(CLIPS) $(addprefix --apart ,$(APART)) $(ARGS)

bench: bench-serve bench-layers bench-analysis bench-simulate

bench-simulate: build
	scripts/simulator.py $(VEDGE) speed

# TRACES names files of `seconds Mbit/s` lines to run as well.
bench-auto: build $(CLIPS)
	scripts/deps.sh players
	scripts/deps.sh namespaces
	scripts/bench-auto.py $(VEDGE) $(CLIPS) $(RIGS) $(TRACES)

bench-serve: build
	scripts/deps.sh bench
	scripts/bench-serve.py $(VEDGE)

# VMAF names an ffmpeg that has libvmaf, which Debian's lacks. Without it, only CPU and bytes are measured.
bench-layers: build $(CLIPS)
	scripts/deps.sh bench
	scripts/bench-layers.py $(VEDGE) $(RIGS)/x264 $(CLIPS) $(if $(VMAF),--ffmpeg $(VMAF),--layers) $(ARGS)

screens: build $(RIGS)/clips
	scripts/deps.sh screens
	scripts/screens.py $(VEDGE) $(RIGS)/screens $(RIGS)/clips/carphone_pristine.mp4

bench-fingerprint: build $(CLIPS)
	scripts/bench-analysis.py $(VEDGE) --fingerprint $(CLIPS)

bench-lookup:
	scripts/deps.sh run
	cargo test --locked --bin vedge lookups_among -- --ignored --nocapture

# DATA may name a folder with mmkp/ and wordnet/, as docs/programmes.md describes.
bench-plans: build
	scripts/deps.sh bench
	scripts/bench-plans.py $(VEDGE) $(DATA)
	$(VEDGE) simulate --scenario aggregation

# FOOTAGE may name more folders of real clips.
eval-labels: build $(CLIPS)
	test -d $(RIGS)/hmmlearn || python3 -m pip install --quiet --target $(RIGS)/hmmlearn hmmlearn
	PYTHONPATH=$(RIGS)/hmmlearn scripts/eval-labels.py $(VEDGE) $(CLIPS) $(FOOTAGE)

programmes: build $(CLIPS)
	scripts/deps.sh players
	scripts/programmes.py $(VEDGE) $(CLIPS) $(RIGS)

bench-analysis: build $(CLIPS)
	scripts/bench-analysis.py $(VEDGE) $(CLIPS)

# SHOTS names further folders of clips with a boundaries.tsv.
eval-shots: build $(RIGS)/spliced/boundaries.tsv
	scripts/eval-shots.py $(VEDGE) $(RIGS)/spliced $(SHOTS)

# FACES names a folder of photos with a training.xml.
eval-faces: build
	scripts/deps.sh bench
	scripts/eval-faces.py $(VEDGE) $(FACES)

$(RIGS)/spliced/boundaries.tsv: | $(CLIPS) $(RIGS)/splice-clips
	/usr/bin/python3 scripts/splice-shots.py $(@D) $(RIGS)/splice-clips $(CLIPS) --seed 2

$(RIGS)/splice-clips:
	scripts/deps.sh bench
	scripts/splice-clips.sh $@

$(RIGS)/clips:
	scripts/deps.sh bench
	scripts/clips.sh $@

include ship.mk

.NOTPARALLEL:
