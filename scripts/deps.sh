#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that a job needs, if any are missing.
# Usage: deps.sh run|test|players|bench|cache-tests|namespaces|disks|duplicates|screens|logins|live|uplink|site|offline|python
set -euo pipefail

packages=(build-essential pkg-config ca-certificates libgstreamer1.0-dev libgstreamer-plugins-base1.0-dev
    gstreamer1.0-plugins-{base,good,bad,ugly} gstreamer1.0-libav wordnet-base)
commands=()
case "${1:-}" in
    run) ;;
    test) commands=(ffmpeg:ffmpeg curl:curl openssl:openssl gst-launch-1.0:gstreamer1.0-tools faketime:faketime chromium:chromium) ;;
    players) commands=(ffmpeg:ffmpeg gst-launch-1.0:gstreamer1.0-tools nginx:nginx-light chromium:chromium npm:npm python3:python3) ;;
    bench) commands=(ffmpeg:ffmpeg nginx:nginx-light varnishd:varnish wrk:wrk curl:curl taskset:util-linux) packages+=(python3-numpy python3-pip) ;;
    cache-tests) commands=(node:nodejs npm:npm ip:iproute2 unshare:util-linux) ;;
    namespaces) commands=(nginx:nginx-light ip:iproute2 python3:python3) ;;
    disks) commands=(nginx:nginx-light mkfs.ext4:e2fsprogs python3:python3) ;;
    duplicates) commands=(ffmpeg:ffmpeg python3:python3) packages+=(fonts-dejavu-core) ;;
    screens) commands=(ffmpeg:ffmpeg tesseract:tesseract-ocr python3:python3) packages+=(tesseract-ocr-eng fonts-dejavu-core) ;;
    logins) commands=(ffmpeg:ffmpeg nginx:nginx-light ip:iproute2 unshare:util-linux python3:python3) packages+=(python3-venv) ;;
    live) commands=(ffmpeg:ffmpeg nginx:nginx-light apache2:apache2-bin caddy:caddy chromium:chromium npm:npm python3:python3) packages+=(libnginx-mod-rtmp) ;;
    uplink) commands=(ffmpeg:ffmpeg nginx:nginx-light ip:iproute2 chromium-headless-shell:chromium-headless-shell npm:npm python3:python3) ;;
    site) commands=(ffmpeg:ffmpeg nginx:nginx-light varnishd:varnish traffic_server:trafficserver ip:iproute2 chromium:chromium npm:npm python3:python3) ;;
    offline) commands=(ffmpeg:ffmpeg nginx:nginx-light mpv:mpv vlc:vlc-bin chromium:chromium npm:npm python3:python3) packages+=(vlc-plugin-base python3-venv) ;;
    python) commands=(python3:python3) packages+=(python3-venv) ;;
    *) echo "usage: $0 run|test|players|bench|cache-tests|namespaces|disks|duplicates|screens|logins|live|uplink|site|offline|python" >&2; exit 2 ;;
esac

if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu. Make sure that you have the likes of: ${packages[*]} ${commands[*]#*:}" >&2
    exit 0
fi
missing=()
for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
for command in "${commands[@]}"; do
    PATH=$PATH:/usr/sbin command -v "${command%:*}" >/dev/null || missing+=("${command#*:}")
done
((${#missing[@]})) || exit 0

echo "Installing ${missing[*]}" >&2
apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
((EUID == 0)) || apt=(sudo "${apt[@]}")
"${apt[@]}" update
"${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
