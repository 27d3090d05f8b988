# nooelint: oelint.var.suggestedvar.BUGTRACKER,oelint.var.suggestedvar.CVE_PRODUCT
# The project has no public address, and an image is no product of its own.
SUMMARY = "Small image that runs vedge"
DESCRIPTION = "A read-only root with the vedge service, and a partition for its cache and settings."
SECTION = "images"
LICENSE = "CLOSED"

inherit core-image features_check

REQUIRED_DISTRO_FEATURES = "systemd"

IMAGE_FEATURES += "read-only-rootfs"
IMAGE_INSTALL = "kernel-modules packagegroup-core-boot vedge ${CORE_IMAGE_EXTRA_INSTALL}"
IMAGE_LINGUAS = ""

IMAGE_FSTYPES += "wic wic.bmap"
WKS_FILE = "vedge.wks.in"

# nooelint: oelint.vars.mispell.unknown
VEDGE_DATA_SIZE ?= "4G"
# nooelint: oelint.vars.mispell.unknown
VEDGE_DISK ?= "mmcblk0"
VEDGE_ORIGIN ?= ""

set_vedge_origin[doc] = "Names the origin in the root, where it needs no login and outlives the data partition"
set_vedge_origin() {
    if [ -n "${VEDGE_ORIGIN}" ]; then
        folder=${IMAGE_ROOTFS}${systemd_system_unitdir}/vedge.service.d
        install -d $folder
        printf '[Service]\nExecStart=\nExecStart=${bindir}/vedge serve --origin %s\n' '${VEDGE_ORIGIN}' | sed 's/%/%%/g' >$folder/origin.conf
    fi
}
ROOTFS_POSTPROCESS_COMMAND += "set_vedge_origin"
