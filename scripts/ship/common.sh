# shellcheck shell=bash disable=SC2034
# What the shipping scripts share: the cache, the architectures, and Debian packages that are
# unpacked into the cache, so that those of the host stay as they are.

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
CACHE=${VEDGE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/vedge}
# Programs for the host: compilers and emulators.
TOOLS=$CACHE/tools

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Sets ARCH, Rust's TRIPLE, the GNU triplet, the name of the QEMU cpu family, and SYSROOT.
choose_arch() {
    ARCH=${1:-}
    case $ARCH in
        arm64) TRIPLE=aarch64-unknown-linux-gnu GNU=aarch64-linux-gnu QEMU=aarch64 ;;
        armhf) TRIPLE=armv7-unknown-linux-gnueabihf GNU=arm-linux-gnueabihf QEMU=arm ;;
        amd64) TRIPLE=x86_64-unknown-linux-gnu GNU=x86_64-linux-gnu QEMU=x86_64 ;;
        *) die "ARCH must be arm64, armhf or amd64, not '$ARCH'" ;;
    esac
    SYSROOT=$CACHE/sysroot/$ARCH
}

# once STAMP COMMAND...: runs the command, unless the same one has run to its end before.
once() {
    local stamp=$1
    shift
    [[ -f $stamp && $(<"$stamp") == "$*" ]] && return
    "$@"
    mkdir -p "${stamp%/*}"
    echo "$*" >"$stamp"
}

# private_apt STATE ARGS...: apt-get with the host's sources and a state of its own. STATE is an
# architecture, of which nothing counts as installed, or `host`.
private_apt() {
    local home=$CACHE/apt/$1 arch=$1
    command -v apt-get >/dev/null || die "cross builds need a Debian host"
    mkdir -p "$home/lists/partial" "$home/archives/partial"
    if [[ $1 == host ]]; then
        arch=$(dpkg --print-architecture)
        cp /var/lib/dpkg/status "$home/status"
    else
        : >"$home/status"
    fi
    shift
    cat >"$home/apt.conf" <<CONF
#clear APT::Architectures;
#clear APT::Update;
APT::Architecture "$arch";
APT::Architectures { "$arch"; };
APT::Install-Recommends "false";
APT::Sandbox::User "$(id -un)";
Acquire::Languages "none";
Acquire::GzipIndexes "false";
Acquire::Retries "3";
Dir::State "$home";
Dir::State::lists "$home/lists";
Dir::State::status "$home/status";
Dir::Cache "$home";
Dir::Cache::pkgcache "pkgcache.bin";
Dir::Cache::srcpkgcache "srcpkgcache.bin";
CONF
    # Mirrors drop superseded files, so old lists name packages that are gone.
    if [[ -z $(find "$home" -maxdepth 1 -name updated -mmin -360) ]]; then
        apt-get -c "$home/apt.conf" -qq --error-on=any update >&2
        touch "$home/updated"
    fi
    apt-get -c "$home/apt.conf" -qq -y "$@"
}

# fetch STATE PACKAGE...: downloads packages with all that they depend on, and prints the files' paths.
fetch() {
    local state=$1 archives=$CACHE/apt/$1/archives
    shift
    echo "Fetching for $state: $*" >&2
    private_apt "$state" --download-only install "$@" >&2
    # Files that are downloaded already are listed only if apt looks for them elsewhere.
    mkdir -p "$CACHE/apt/empty/partial"
    private_apt "$state" -o Dir::Cache::archives="$CACHE/apt/empty" --print-uris install "$@" |
        awk -v archives="$archives" '{ print archives "/" $2 }'
}

# unpack ROOT: unpacks those packages named on standard input that ROOT lacks. No script of theirs runs.
unpack() {
    local root=$1 deb link
    mkdir -p "$root/.unpacked"
    while read -r deb; do
        [[ -e $root/.unpacked/${deb##*/} ]] && continue
        dpkg-deb --fsys-tarfile "$deb" |
            tar -x -C "$root" --keep-directory-symlink --no-same-owner --exclude=./usr/share/{doc,man,locale}
        touch "$root/.unpacked/${deb##*/}"
    done
    # An absolute link would lead to the host's file.
    find "$root" -type l -lname '/*' | while read -r link; do
        local inside
        inside=$root$(readlink "$link")
        if [[ -e $inside ]]; then ln -sfnr "$inside" "$link"; fi
    done
}

fetch_tools() {
    fetch host "$@" | unpack "$TOOLS"
}

# need_tools PACKAGE...: puts these packages' programs on PATH.
need_tools() {
    once "$TOOLS/.stamps/$1" fetch_tools "$@"
    export PATH=$PATH:$TOOLS/usr/bin:$TOOLS/usr/sbin:$TOOLS/bin:$TOOLS/sbin:/usr/sbin:/sbin
    export LD_LIBRARY_PATH=$TOOLS/usr/lib/x86_64-linux-gnu:$TOOLS/lib/x86_64-linux-gnu:$TOOLS/usr/lib
}

# wrap NAME COMMAND...: prints the path of a script that runs the command. Cargo rebuilds everything
# when a compiler's file is newer, so an unchanged script is left alone.
wrap() {
    local path=$CACHE/bin/$1 text
    shift
    text=$(printf '#!/bin/sh\nexec%s "$@"' "$(printf " '%s'" "$@")")
    if [[ ! -x $path || $(<"$path") != "$text" ]]; then
        mkdir -p "${path%/*}"
        echo "$text" >"$path"
        chmod +x "$path"
    fi
    echo "$path"
}

# Where cargo.sh leaves the release binary.
release_binary() {
    echo "$CACHE/target/$TRIPLE/release/vedge"
}

# Sets EMULATOR, and the variables with which it finds the libraries of SYSROOT.
need_emulator() {
    need_tools qemu-user-static
    EMULATOR=$(command -v "qemu-$QEMU-static")
    export QEMU_LD_PREFIX=$SYSROOT
    # Nothing has chosen among the alternatives for BLAS, or listed the libraries in a cache.
    local lib=$SYSROOT/usr/lib/$GNU
    export QEMU_SET_ENV=LD_LIBRARY_PATH=$SYSROOT/lib/$GNU:$lib:$lib/blas:$lib/lapack:$lib/pulseaudio
}
