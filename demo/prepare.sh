#!/bin/sh
# Readies a fresh clone: npm packages, Node 24, the build, and each COMMAND:DEBIAN_PACKAGE given as an argument.
set -eu
cd "$(dirname "$0")/.."

missing=
for need in "$@"; do
  (PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin && command -v "${need%:*}" >/dev/null) ||
    missing="$missing ${need#*:}"
done
install_missing() {
  [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null || return 1
  echo "Installing Debian packages:$missing" >&2
  # One unreachable source fails the update, while the others may still have the packages.
  apt-get update -qq >&2 || true
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
}
if [ -n "$missing" ] && ! install_missing; then
  echo "Missing:$missing. What needs them will fail. On Debian or Ubuntu: sudo apt-get install$missing" >&2
fi &
# That goes on beside the steps below, and is waited for even after a failure or Ctrl-C, as it holds dpkg's lock.
trap wait EXIT
trap 'exit 130' INT

# An install that was cut short may have left a Node that cannot start.
.runtime/bin/node --version >/dev/null 2>&1 || rm -rf .runtime
# npm's Node is a third party's repack, so it serves only where conda-forge's build cannot be had.
if [ ! -d .runtime ] && command -v micromamba >/dev/null; then
  echo 'Installing Node 24 from conda-forge into .runtime.' >&2
  micromamba create -q -y -p "$PWD/.runtime" --override-channels -c conda-forge nodejs=24 >&2 || {
    rm -rf .runtime
    echo "That failed, so npm's Node is used." >&2
  }
fi &
runtime_install=$!

installed='
const { packages: have } = require("./node_modules/.package-lock.json");
const { packages: want } = require("./package-lock.json");
const ok = ([path, { version, optional }]) => !path || (have[path] ? have[path].version === version : optional);
process.exit(Object.entries(want).every(ok) ? 0 : 1)'
if [ ! -x node_modules/.bin/node ] || ! node -e "$installed" 2>/dev/null; then
  echo 'Installing npm packages, Node 24 among them.' >&2
  # Every native module ships prebuilt, so no install script and no compiler is needed.
  npm ci --include=dev --include=optional --ignore-scripts --loglevel=error >&2
fi

wait "$runtime_install"
if [ -x .runtime/bin/node ] && [ ! .runtime/bin/node -ef node_modules/.bin/node ]; then
  ln -sf ../../.runtime/bin/node node_modules/.bin/node
fi

npm run -s build
