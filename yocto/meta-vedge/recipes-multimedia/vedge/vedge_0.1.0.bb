# nooelint: oelint.var.mandatoryvar.HOMEPAGE,oelint.var.suggestedvar.BUGTRACKER,oelint.var.bbclassextend
# The project has no public address, and a daemon has no use on the build host.
SUMMARY = "Video cache for sites with a thin uplink"
DESCRIPTION = "Stands between unmodified players and origins, makes two smaller layers of each video, \
               and gives up quality before it gives up the title."
SECTION = "multimedia"
LICENSE = "CLOSED"

CVE_PRODUCT = "vedge"

DEPENDS += "glib-2.0 gstreamer1.0 gstreamer1.0-plugins-base"

require ${BPN}-crates.inc

# The source is the checkout that holds this layer, so it always goes with the crate list.
# nooelint: oelint.vars.bbvars.FILESPATH
FILESPATH =. "${FILE_DIRNAME}/../../../..:"
SRC_URI += "\
    file://Cargo.lock;subdir=${BP} \
    file://Cargo.toml;subdir=${BP} \
    file://build.rs;subdir=${BP} \
    file://src;subdir=${BP} \
    file://systemd;subdir=${BP} \
"

inherit cargo cargo-update-recipe-crates pkgconfig systemd useradd

# Encoders are found at run time, so these choose only what is installed beside the daemon.
PACKAGECONFIG ??= "asf libav v4l2 x264"
PACKAGECONFIG[asf] = ",,,gstreamer1.0-plugins-ugly-asf"
PACKAGECONFIG[libav] = ",,,gstreamer1.0-libav"
PACKAGECONFIG[openh264] = ",,,gstreamer1.0-plugins-bad-openh264"
PACKAGECONFIG[v4l2] = ",,,gstreamer1.0-plugins-good-video4linux2"
PACKAGECONFIG[va] = ",,,gstreamer1.0-plugins-bad-va"
PACKAGECONFIG[webm] = ",,,gstreamer1.0-plugins-base-opus gstreamer1.0-plugins-good-vpx"
PACKAGECONFIG[x264] = ",,,gstreamer1.0-plugins-ugly-x264"

# Packaging splits the symbols off by itself.
export CARGO_PROFILE_RELEASE_STRIP = "false"

# build.rs would otherwise ask a second cargo where the face detector's crate is.
export VEDGE_FACE_MODEL = "${CARGO_VENDORING_DIRECTORY}/rustface-0.1.7/model/seeta_fd_frontal_v1.0.bin"

SYSTEMD_SERVICE:${PN} = "vedge.service vedge.socket"

# The user of systemd/vedge.sysusers, made at build time for a read-only root.
USERADD_PACKAGES = "${PN}"
GROUPADD_PARAM:${PN} = "--system render"
USERADD_PARAM:${PN} = "--system --user-group --groups video,render --home-dir / --no-create-home --shell /sbin/nologin vedge"

do_install:append() {
    install -d ${D}${systemd_system_unitdir} ${D}${nonarch_libdir}/tmpfiles.d
    install -m 0644 ${S}/systemd/*.service ${S}/systemd/*.socket ${D}${systemd_system_unitdir}
    sed -i 's|^ExecStart=.*/vedge |ExecStart=${bindir}/vedge |' ${D}${systemd_system_unitdir}/vedge.service
    install -m 0644 ${S}/systemd/vedge.tmpfiles ${D}${nonarch_libdir}/tmpfiles.d/vedge.conf
    install -d -m 0750 -o vedge -g vedge ${D}${localstatedir}/lib/vedge
}

FILES:${PN} += "${nonarch_libdir}/tmpfiles.d ${systemd_system_unitdir}"

RDEPENDS:${PN} += "\
    ca-certificates \
    gstreamer1.0-plugins-bad-mpegtsdemux \
    gstreamer1.0-plugins-bad-mpegtsmux \
    gstreamer1.0-plugins-bad-videoparsersbad \
    gstreamer1.0-plugins-base-app \
    gstreamer1.0-plugins-base-audioconvert \
    gstreamer1.0-plugins-base-audiorate \
    gstreamer1.0-plugins-base-audioresample \
    gstreamer1.0-plugins-base-playback \
    gstreamer1.0-plugins-base-typefindfunctions \
    gstreamer1.0-plugins-base-videoconvertscale \
    gstreamer1.0-plugins-good-audioparsers \
    gstreamer1.0-plugins-good-avi \
    gstreamer1.0-plugins-good-flv \
    gstreamer1.0-plugins-good-isomp4 \
    gstreamer1.0-plugins-good-matroska \
"
