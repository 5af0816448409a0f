#!/usr/bin/env bash
# ./dev bench [durable|backlog|fairness|cluster] [FLAGS] measures brokers; the cases queues and clients measure those.
set -euo pipefail
source scripts/lib.sh

# Shares build/, to save a second build of the broker, and then puts its option back.
bench_brokers() {
  local previous flag broker=(fairlaned) data=${BENCH_DATA_DIR:-build}
  local targets=(broker_bench) command=(/usr/bin/python3 -B tests/bench/brokers/run.py "$@")
  if [[ ${1:-} == fairness ]]; then
    targets=(fairness_bench scheduler_bench)
    command=(/usr/bin/python3 -B tests/bench/fairness/run.py "${@:2}")
  fi
  for flag in "$@"; do
    if [[ $flag == --broker || $flag == --broker=* ]]; then broker=(); fi
  done
  install_packages build bench bench-queues bench-peers
  if [[ ${1:-} == cluster ]]; then install_packages cluster; fi
  previous=$(sed -n 's/^FAIRLANE_BUILD_BENCHMARKS:BOOL=//p' build/CMakeCache.txt 2>/dev/null) || true
  # So that an interrupted run leaves nothing behind. Not in /tmp, which is often in memory.
  mkdir -p "$data"
  scratch=$(mktemp -d -p "$(realpath "$data")" bench-data-XXXXXX)
  restore=-DFAIRLANE_BUILD_BENCHMARKS=${previous:-OFF}
  trap 'rm -rf "$scratch"; configure release "$restore"' EXIT
  configure release -DFAIRLANE_BUILD_BENCHMARKS=ON
  build_targets "${broker[@]}" "${targets[@]}"
  # Debian keeps nats-server in /usr/sbin.
  TMPDIR=$scratch PATH=$PATH:/usr/sbin "${command[@]}"
}

bench_queues() {
  local folder=${BENCH_BUILD_DIR:-build/bench-queues} flags=() flag plots=false
  for flag in "$@"; do
    if [[ $flag == --plots ]]; then plots=true; else flags+=("$flag"); fi
  done
  install_packages bench-queues
  if $plots; then install_packages plots; fi
  say "building queue_bench"
  configure release -B "$folder" -DFAIRLANE_BUILD_BENCHMARKS=ON -DFAIRLANE_BUILD_BROKER=OFF \
    -DFAIRLANE_BUILD_TESTS=OFF
  cmake --build "$folder" --parallel "$(nproc)" --target queue_bench >&2
  "$folder/bin/queue_bench" --json "$folder/results.json" "${flags[@]}"
  if $plots; then /usr/bin/python3 tests/bench/queues/plot.py "$folder/results.json" docs/img; fi
}

bench_clients() {
  local targets=()
  [[ " $*" == *" --broker"* ]] || targets+=(fairlaned)
  [[ " $*" == *" --cli"* ]] || targets+=(fairlane)
  if ((${#targets[@]})); then build_targets "${targets[@]}"; fi
  install_packages bench-clients
  install_node
  PYTHONPATH=tests/e2e /usr/bin/python3 -B tests/bench/clients/run.py "$@"
}

if [[ ${1:-} == queues ]]; then
  bench_queues "${@:2}"
elif [[ ${1:-} == clients ]]; then
  bench_clients "${@:2}"
else
  bench_brokers "$@"
fi
