#!/usr/bin/env bash
set -euo pipefail
source scripts/lib.sh

install_packages aarch64
configure aarch64
cmake --build --preset aarch64 --parallel "$(nproc)"
ctest --preset aarch64 --parallel "$(nproc)"
