# nooelint: oelint.var.suggestedvar.BUGTRACKER,oelint.var.suggestedvar.CVE_PRODUCT
# The project has no public address, and an image is no product of its own.
SUMMARY = "Small image that runs vedge"
DESCRIPTION = "A read-only root with the vedge service, and a partition for its cache and settings."
SECTION = "images"
LICENSE = "CLOSED"

inherit core-image features_check

REQUIRED_DISTRO_FEATURES = "systemd"

IMAGE_FEATURES += "read-only-rootfs"
IMAGE_INSTALL = "packagegroup-core-boot vedge ${CORE_IMAGE_EXTRA_INSTALL}"
IMAGE_LINGUAS = ""

IMAGE_FSTYPES += "wic wic.bmap"
WKS_FILE = "vedge.wks.in"

# nooelint: oelint.vars.mispell.unknown
VEDGE_DATA_SIZE ?= "4G"
# nooelint: oelint.vars.mispell.unknown
VEDGE_DISK ?= "mmcblk0"
