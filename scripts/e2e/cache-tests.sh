#!/usr/bin/env bash
# Runs npm's http-cache-tests against a vedge binary. The suite's origin listens on every
# interface, so all of it runs in a network namespace of its own.
# Usage: cache-tests.sh VEDGE DOWNLOAD_FOLDER
set -euo pipefail

vedge=$(realpath "$1")
downloads=$(realpath -m "$2")
here=$(dirname "$(realpath "$0")")
suite=$downloads/cache-tests/node_modules/http-cache-tests

if [[ ${3:-} != inside ]]; then
    [[ -d $suite ]] || npm install --silent --ignore-scripts --prefix "$downloads/cache-tests" http-cache-tests@0.4.5
    exec unshare --net --map-root-user "$0" "$vedge" "$downloads" inside
fi

ip link set lo up
work=$(mktemp -d)
trap 'kill $(jobs -p); wait; rm -rf "$work"' EXIT
cd "$suite"
export npm_package_config_protocol=http npm_package_config_port=8000 npm_package_config_id=
export npm_package_config_pidfile=$work/pid npm_package_config_base=http://127.0.0.1:8080
node server/server.mjs >/dev/null &
"$vedge" serve --data "$work/data" --origin http://127.0.0.1:8000 --set http.default_ttl=0s --set log.level=error &
for port in 8000 8080; do
    timeout 20 bash -c "until : 2>/dev/null </dev/tcp/127.0.0.1/$port; do sleep 0.1; done"
done
timeout 600 node --no-warnings cli.mjs >"$work/results.json"
node "$here/cache-tests-score.mjs" "$suite" "$work/results.json"
