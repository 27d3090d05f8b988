TARGET := $(or $(CARGO_TARGET_DIR),target)
VEDGE := $(TARGET)/release/vedge
# Clips and suites that the rigs download.
RIGS := $(TARGET)/rigs
# A folder of real video for the rigs.
CLIPS ?= $(RIGS)/clips
# The scripts import `rig` from here.
export PYTHONPATH := $(CURDIR)/scripts
export PYTHONDONTWRITEBYTECODE := 1
# The scripts that have type annotations, and so are checked strictly.
TYPED := $(wildcard scripts/eval/duplicates*.py) scripts/eval/screens.py scripts/bench/layers.py
TYPED += scripts/e2e/logins.py scripts/e2e/sites scripts/import-cycles.py scripts/bench/uplink.py scripts/e2e/live.py
TYPED += scripts/bench/busy_hour.py scripts/e2e/offline.py scripts/rig/viewers.py scripts/rig/caches.py scripts/rig/site_chart.py

.PHONY: build help run test lint-python players offline live pages cache-tests logins cluster faults fuzz programmes
.PHONY: bench bench-auto bench-serve bench-layers bench-simulate bench-fingerprint bench-lookup bench-plans
.PHONY: bench-analysis bench-uplink bench-site scale replay traces duplicates screens eval-labels eval-shots eval-faces

build: ## build target/release/vedge with full optimisation
	scripts/deps.sh run
	cargo build --release --locked

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1\t\2/p' $(MAKEFILE_LIST) | expand -t 20

# ARGS passes flags on, as in: make run ARGS='--listen :8081'
run: ## build quickly and run the demo, or with ORIGIN=URL an edge
	scripts/deps.sh run
	cargo build --profile quick --locked
	install -D $(TARGET)/quick/vedge $(VEDGE)
ifdef ORIGIN
	@echo 'Each video at $(ORIGIN) is at the same path on the edge: http://127.0.0.1:8080/ unless set otherwise.'
	exec $(VEDGE) serve --origin '$(ORIGIN)' $(ARGS)
else
	exec $(VEDGE) demo $(ARGS)
endif

test: ## run the unit tests, and the binary between scripted origins and real clients
	scripts/deps.sh test
	cargo test --locked

players: build $(CLIPS) ## play real video through nginx with ffmpeg, GStreamer and Chromium
	scripts/deps.sh players
	scripts/e2e/players.py $(VEDGE) $(CLIPS) $(RIGS)

offline: build $(CLIPS) ## play partly resident ladders with the origin stopped, in eight players (root)
	scripts/deps.sh offline
	test -d $(RIGS)/yt-dlp || { python3 -m venv $(RIGS)/yt-dlp && $(RIGS)/yt-dlp/bin/pip install --quiet yt-dlp; }
	scripts/e2e/offline.py $(VEDGE) $(CLIPS) $(RIGS)

live: build ## restart an encoder under hls.js and dash.js, before nginx-rtmp, Apache and Caddy
	scripts/deps.sh live
	scripts/e2e/live.py $(VEDGE) $(RIGS)

cache-tests: build ## run the HTTP caching suite
	scripts/deps.sh cache-tests
	scripts/e2e/cache-tests.sh $(VEDGE) $(RIGS)

logins: build $(CLIPS) ## put a node before Django, Flask and Kolibri
	scripts/deps.sh logins
	VEDGE_SEEDS=0..50 cargo test --locked --test node privacy::
	test -d $(RIGS)/sites || { python3 -m venv $(RIGS)/sites && $(RIGS)/sites/bin/pip install --quiet django flask kolibri; }
	unshare --net --map-root-user $(RIGS)/sites/bin/python scripts/e2e/logins.py $(VEDGE) $(CLIPS)/bigbuckbunny.mp4

MYPY = MYPYPATH=scripts $(RIGS)/lint/bin/mypy --cache-dir $(RIGS)/lint/cache --ignore-missing-imports
lint-python: ## run ruff and mypy on the scripts
	scripts/deps.sh python
	test -x $(RIGS)/lint/bin/mypy || { python3 -m venv $(RIGS)/lint && $(RIGS)/lint/bin/pip install --quiet ruff==0.17.8 mypy==2.5.0; }
	$(RIGS)/lint/bin/ruff check --no-cache scripts
	$(MYPY) --strict --allow-untyped-calls --follow-imports silent $(TYPED)
	for folder in scripts/*/; do $(MYPY) $$folder || exit; done

cluster: build ## run six nodes in network namespaces (root)
	scripts/deps.sh namespaces
	scripts/e2e/cluster.py $(VEDGE)

replay: build ## hold the simulator against real nodes
	scripts/deps.sh bench
	scripts/bench/simulator.py $(VEDGE) replay

# TRACES is a folder of NAME.txt traces, with other simulators' results in reference.tsv.
traces: build ## hold the simulator against a reference table in TRACES
	scripts/bench/simulator.py $(VEDGE) reference $(TRACES)

pages: build $(CLIPS) ## open the watch page and the status page in Chromium (root)
	scripts/deps.sh players
	scripts/deps.sh namespaces
	scripts/e2e/pages.py $(VEDGE) $(CLIPS) $(RIGS)

faults: build ## kill nodes, cut their power and break their disks (root)
	scripts/deps.sh test
	scripts/deps.sh disks
	VEDGE_KILLS=500 cargo test --locked --test node faults::
	scripts/e2e/disks.py $(VEDGE)

fuzz: ## fuzz the parsers for SECONDS
	scripts/e2e/fuzz.sh $(RIGS)/fuzz $(SECONDS)

# PARTS picks some of: bins viewers memory soak
scale: build $(CLIPS) ## try a million bins, ten thousand viewers, little memory and a soak
	scripts/deps.sh bench
	scripts/bench/scale.py $(VEDGE) $(CLIPS) $(PARTS)

# APART is a folder of videos of which no two may match.
duplicates: build $(CLIPS) ## score the merging of copies
	scripts/deps.sh duplicates
	scripts/eval/duplicates.py $(VEDGE) $(RIGS)/duplicates $(CLIPS) $(addprefix --apart ,$(APART)) $(ARGS)

bench: bench-serve bench-layers bench-analysis bench-simulate ## run the serving, layer, analysis and simulator benchmarks

bench-simulate: build ## time the simulator
	scripts/bench/simulator.py $(VEDGE) speed

# TRACES names files of `seconds Mbit/s` lines to run as well.
bench-auto: build $(CLIPS) ## compare fitted streams with hls.js over shaped links (root)
	scripts/deps.sh players
	scripts/deps.sh namespaces
	scripts/bench/auto.py $(VEDGE) $(CLIPS) $(RIGS) $(TRACES)

# ARGS picks cells, as in: make bench-uplink ARGS='--link 1M --player shaka --repeats 3'
bench-uplink: build $(CLIPS) ## compare cold viewings over thin uplinks with direct access and nginx (root)
	scripts/deps.sh uplink
	scripts/bench/uplink.py $(VEDGE) $(CLIPS) $(RIGS) $(ARGS)

# ARGS picks cells and lengths, as in: make bench-site ARGS='--format dash --viewers 80 --measure 3600'
bench-site: build $(CLIPS) ## compare a busy hour at a site with nginx, Varnish and Traffic Server (root)
	scripts/deps.sh site
	scripts/bench/busy_hour.py $(VEDGE) $(CLIPS) $(RIGS) $(ARGS)

bench-serve: build ## compare the CPU of a hit with nginx and Varnish
	scripts/deps.sh bench
	scripts/bench/serve.py $(VEDGE)

# VMAF names an ffmpeg that has libvmaf, which Debian's lacks. Without it, only CPU and bytes are measured.
bench-layers: build $(CLIPS) ## compare layers with plain x264
	scripts/deps.sh bench
	scripts/bench/layers.py $(VEDGE) $(RIGS)/x264 $(CLIPS) $(if $(VMAF),--ffmpeg $(VMAF),--layers) $(ARGS)

screens: build $(RIGS)/clips ## score how much text lectures' layers keep
	scripts/deps.sh screens
	scripts/eval/screens.py $(VEDGE) $(RIGS)/screens $(RIGS)/clips/carphone_pristine.mp4

bench-fingerprint: build $(CLIPS) ## time fingerprinting
	scripts/bench/analysis.py $(VEDGE) --fingerprint $(CLIPS)

bench-lookup: ## time lookups among fingerprints
	scripts/deps.sh run
	cargo test --locked --lib lookups_among -- --ignored --nocapture

# DATA may name a folder with mmkp/ and wordnet/, as docs/programmes.md describes.
bench-plans: build ## time and score the planner
	scripts/deps.sh bench
	scripts/bench/plans.py $(VEDGE) $(DATA)
	$(VEDGE) simulate --scenario aggregation

# FOOTAGE may name more folders of real clips.
eval-labels: build $(CLIPS) ## score labelling
	test -d $(RIGS)/hmmlearn || python3 -m pip install --quiet --target $(RIGS)/hmmlearn hmmlearn
	PYTHONPATH=$$PYTHONPATH:$(RIGS)/hmmlearn scripts/eval/labels.py $(VEDGE) $(CLIPS) $(FOOTAGE)

programmes: build $(CLIPS) ## play programmes with real players
	scripts/deps.sh players
	scripts/e2e/programmes.py $(VEDGE) $(CLIPS) $(RIGS)

bench-analysis: build $(CLIPS) ## time analysis
	scripts/bench/analysis.py $(VEDGE) $(CLIPS)

# SHOTS names further folders of clips with a boundaries.tsv.
eval-shots: build $(RIGS)/spliced/boundaries.tsv ## score shot detection
	scripts/eval/shots.py $(VEDGE) $(RIGS)/spliced $(SHOTS)

# FACES names a folder of photos with a training.xml.
eval-faces: build ## score face detection
	scripts/deps.sh bench
	scripts/eval/faces.py $(VEDGE) $(FACES)

$(RIGS)/spliced/boundaries.tsv: | $(CLIPS) $(RIGS)/splice-clips
	/usr/bin/python3 scripts/eval/splice-shots.py $(@D) $(RIGS)/splice-clips $(CLIPS) --seed 2

$(RIGS)/splice-clips:
	scripts/deps.sh bench
	scripts/rig/splice-clips.sh $@

$(RIGS)/clips:
	scripts/deps.sh bench
	scripts/rig/clips.sh $@

include ship.mk

.NOTPARALLEL:
