# shellcheck shell=bash
# What the scripts share. Each builds as the calling user and runs as root.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
export CGO_ENABLED=0

fail() {
  echo "$0: $*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo -- "$@"
  else
    fail "network namespaces need root, and there is no sudo: run this as root"
  fi
}

# need PROGRAM:PACKAGE... installs the packages whose programs are missing.
need() {
  local pair missing=()
  for pair in "$@"; do
    PATH=$PATH:/usr/sbin:/sbin command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
  done
  [ ${#missing[@]} = 0 ] && return
  command -v apt-get >/dev/null || fail "install these packages first: ${missing[*]}"
  echo "Installing ${missing[*]}"
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}" >/dev/null
}

# quickly COMMAND... lets Go's tools trade memory for time. The product and its tests keep the usual collector.
quickly() { GOGC=400 "$@"; }

build() {
  command -v go >/dev/null || fail "Go is not on the PATH: install Go 1.26 or later"
  go build -o bin/ "$@" || fail "the build failed; it needs Go 1.26 or later, and this is $(go env GOVERSION)"
}
