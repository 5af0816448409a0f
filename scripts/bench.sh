#!/usr/bin/env bash
set -euo pipefail
source scripts/lib.sh

install_packages build bench
configure release -DFAIRLANE_BUILD_BENCHMARKS=ON
build_targets fairlaned broker_bench

# So that an interrupted run leaves nothing behind.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Debian keeps nats-server in /usr/sbin.
TMPDIR=$scratch PATH=$PATH:/usr/sbin build/bin/broker_bench "$@"
