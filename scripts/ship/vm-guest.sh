#!/bin/bash
# The package's life from install to purge. qemu-system.sh runs this inside its virtual machine.
set -uo pipefail
[[ $(systemd-detect-virt) == qemu && $(</etc/hostname) == vm ]] || { echo "This is for make qemu-system." >&2; exit 2; }

ORIGIN=http://127.0.0.1:8000
CLIP=http://127.0.0.1:8080/clip.mp4
HUGE=http://127.0.0.1:8080/huge.mp4

check() {
    local claim=$1
    shift
    if "$@"; then
        echo "ok: $claim"
    else
        echo "FAILED: $claim"
        journalctl --no-pager -n 40
        vedge ls
        exit 1
    fi
}

# within SECONDS COMMAND...
within() {
    local deadline=$((SECONDS + $1))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || return
        sleep 1
    done
}

quietly() { "$@" >/tmp/output 2>&1 || { cat /tmp/output; false; }; }
unit() { systemctl show --value -p "$1" vedge.service; }
logged() { [[ -n $(journalctl -q -n1 "$@") ]]; }
status_says() { [[ $(unit StatusText) == *"$1"* ]]; }
not() { ! "$@"; }

# answers QUERY HEADER: leaves the body in /tmp/body.
answers() { curl -fsSL -m 900 -D /tmp/head -o /tmp/body "$CLIP?$1" && grep -qi "^$2" /tmp/head; }
plays_from() { answers vedge=org "vedge-source: $1" && cmp /tmp/body videos/clip.mp4; }

# Connects without a pause while the command runs, and fails if one connection is refused.
refuses_nobody() {
    "$@" &
    local job=$! refused=0 tries=0
    while kill -0 $job 2>/dev/null && ((++tries < 3000)); do
        true 3<>/dev/tcp/127.0.0.1/8080 || refused=1
        sleep 0.1
    done
    wait $job && ((tries > 1 && !refused))
}

# As on many boxes: a port on [::] takes IPv4, but the watchdog finds no ::1.
echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6

check "the package installs" quietly dpkg -i vedge.deb
check "it has a man page and completions" test -s /usr/share/man/man1/vedge.1.gz \
    -a -s /usr/share/bash-completion/completions/vedge -a -s /usr/share/zsh/vendor-completions/_vedge
vedge origin videos --listen 127.0.0.1:8000 >/dev/null 2>&1 &
origin=$!
check "the origin is up" within 60 curl -fso /dev/null $ORIGIN/clip.mp4

check "root sets the origin" quietly vedge config set origin $ORIGIN
check "the service starts" quietly systemctl enable --now vedge
daemon=$(unit MainPID)
check "it runs as vedge" test "$(stat -c %U "/proc/$daemon")" = vedge
check "a miss plays" plays_from origin
check "a hit plays" within 30 plays_from local
check "the status line is live" within 60 status_says "1 bins"
echo "    $(unit StatusText)"
check "the journal has native fields" logged _TRANSPORT=journal "_PID=$daemon" VEDGE_DATA=/var/lib/vedge
check "mid is made in the sandbox" answers vedge=mid "vedge-layer: mid"
check "base is made in the sandbox" answers vedge=base "vedge-layer: base"

check "a video too large for the memory limit is still served" quietly curl -fsSL -m 900 -o /tmp/body "$HUGE?vedge=base"
check "its worker was killed at the limit" logged -k -g 'Memory cgroup out of memory: Killed process .*vedge-worker'
check "the daemon lives on" test "$(unit MainPID)" = "$daemon"
check "and serves" plays_from local
vedge purge $HUGE >/dev/null

vedge config set log.access /var/log/vedge/access.log >/dev/null
check "the access log is written" within 30 test -e /var/log/vedge/access.log
mv /var/log/vedge/access.log{,.1}
check "a reload succeeds" systemctl reload vedge
check "it reopens the log" within 30 test -e /var/log/vedge/access.log
check "the watchdog has left the daemon alone" test "$(unit MainPID)" = "$daemon"

check "a restart refuses no connection" refuses_nobody systemctl restart vedge
check "it is a new daemon" test "$(unit MainPID)" != "$daemon"

daemon=$(unit MainPID)
kill -STOP "$daemon"
check "a viewer of a frozen daemon is answered" plays_from local
check "by a new daemon" test "$(unit MainPID)" != "$daemon" -a "$(unit NRestarts)" = 1
check "which the watchdog started" logged UNIT=vedge.service UNIT_RESULT=watchdog

daemon=$(unit MainPID)
kill -STOP $origin
check "an upgrade refuses no connection" refuses_nobody quietly dpkg -i newer.deb
check "it restarts the daemon" test "$(unit MainPID)" != "$daemon"
check "it keeps the cache" plays_from local
check "it keeps the settings" grep -qF $ORIGIN <(vedge config get origin)
check "every file in the data folder is the service's" test -z "$(find /var/lib/vedge ! -user vedge)"

kill -CONT $origin
vedge purge --all >/dev/null
echo 'LABEL=missing /var/lib/vedge ext4 nofail 0 0' >>/etc/fstab
systemctl daemon-reload
check "it starts while its data disk is missing" systemctl restart vedge
check "video passes through" plays_from origin
check "the status line tells of it" within 30 status_says unstored
check "the root file system takes none of it" test -z "$(find /var/lib/vedge/blobs -type f -size +100k)"

check "the package is purged" quietly dpkg --purge vedge
check "nothing listens" not curl -so /dev/null $CLIP
check "nothing is left" test -z "$(find /etc/systemd /var/{lib,cache,log} -maxdepth 3 -name 'vedge*')"
echo "All checks hold"
