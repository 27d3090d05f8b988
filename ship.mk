# Cross builds, the Debian package, the Yocto layer, and the rigs that prove them: see docs/install.md.

ARCH ?= arm64
SHIP := scripts/ship
DEBS := $(TARGET)/debian

.PHONY: cross deb check-arm check-size check-install check-units qemu-user qemu-system yocto-crates yocto-lint

cross:
	$(SHIP)/cargo.sh $(ARCH) build --release

deb: cross
	$(SHIP)/deb.sh $(ARCH) $(DEBS)

check-arm:
	$(SHIP)/cargo.sh $(ARCH) check

check-size: cross
	$(SHIP)/check-size.sh $(ARCH)

# ARGS passes flags on to cargo install, as in: make check-install ARGS=--debug
check-install:
	scripts/deps.sh run
	$(SHIP)/check-install.py $(ARGS)

check-units:
	$(SHIP)/check-units.sh

qemu-user: cross
	scripts/deps.sh test
	$(SHIP)/qemu-user.sh $(ARCH)

qemu-system:
	$(SHIP)/cargo.sh arm64 build --release
	$(SHIP)/deb.sh arm64 $(DEBS)
	scripts/deps.sh test
	$(SHIP)/qemu-system.sh $(DEBS)/vedge_*_arm64.deb

yocto-crates:
	$(SHIP)/yocto-crates.sh

yocto-lint:
	$(SHIP)/yocto-lint.sh
