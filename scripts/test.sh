#!/usr/bin/env bash
set -euo pipefail
source scripts/lib.sh

presets=("$@")
((${#presets[@]})) || presets=(release)
install_packages build test
install_node
for preset in "${presets[@]}"; do
  say "testing the $preset build"
  configure "$preset"
  cmake --build --preset "$preset" --parallel "$(nproc)"
  # The end-to-end tests spend much of their time waiting.
  ctest --preset "$preset" --parallel "$(($(nproc) + 1))"
done
