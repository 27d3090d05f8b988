# Cross builds, the Debian package, the Yocto layer, and the rigs that prove them: see docs/install.md.

ARCH ?= arm64
SHIP := scripts/ship
DEBS := $(TARGET)/debian

.PHONY: cross deb check-arm check-size check-install check-units qemu-user qemu-system yocto-crates yocto-lint

cross: ## build for ARCH (arm64 unless set)
	$(SHIP)/cargo.sh $(ARCH) build --release

deb: cross ## build a Debian package for ARCH
	$(SHIP)/deb.sh $(ARCH) $(DEBS)

check-arm: ## type-check for ARCH
	$(SHIP)/cargo.sh $(ARCH) check

check-size: cross ## check the binary's size for ARCH
	$(SHIP)/check-size.sh $(ARCH)

# ARGS passes flags on to cargo install, as in: make check-install ARGS=--debug
check-install: ## try cargo install
	scripts/deps.sh run
	$(SHIP)/check-install.py $(ARGS)

check-units: ## verify the systemd units
	$(SHIP)/check-units.sh

qemu-user: cross ## run the ARM binary under qemu
	scripts/deps.sh test
	$(SHIP)/qemu-user.sh $(ARCH)

qemu-system: ## install the package in an emulated ARM box
	$(SHIP)/cargo.sh arm64 build --release
	$(SHIP)/deb.sh arm64 $(DEBS)
	scripts/deps.sh test
	$(SHIP)/qemu-system.sh $(DEBS)/vedge_*_arm64.deb

yocto-crates: ## renew the Yocto recipe's list of crates
	$(SHIP)/yocto-crates.sh

yocto-lint: ## lint the Yocto layer
	$(SHIP)/yocto-lint.sh
