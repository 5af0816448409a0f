#!/usr/bin/env bash
set -euo pipefail
source scripts/lib.sh

presets=("$@")
((${#presets[@]})) || presets=(release asan tsan)
install_packages build test
install_node

# build_ahead PRESET: builds it in the time that tests leave idle. The build in its own turn shows any error.
build_ahead() {
  configure "$1"
  # A process group of its own, so that its compilers can be ended with it.
  set -m
  nice -n 19 cmake --build --preset "$1" --parallel "$(nproc)" </dev/null &>/dev/null &
  set +m
  ahead=$!
}

ahead=""
trap '[[ -z $ahead ]] || kill -- "-$ahead" 2>/dev/null || true' EXIT
for index in "${!presets[@]}"; do
  preset=${presets[index]}
  say "testing the $preset build"
  if [[ -n $ahead ]]; then wait "$ahead" || true; else configure "$preset"; fi
  ahead=""
  cmake --build --preset "$preset" --parallel "$(nproc)"
  if ((index + 1 < ${#presets[@]})); then build_ahead "${presets[index + 1]}"; fi
  # The end-to-end tests spend much of their time waiting.
  ctest --preset "$preset" --parallel "$(($(nproc) + 1))"
done
