#!/usr/bin/env bash
# ./dev grpc: builds the programs against conda-forge's current gRPC, Protobuf and Abseil in build/grpc, and runs the
# end-to-end tests on them. Remove that folder to get a newer release.
# ./dev grpc build: only builds.
# ./dev grpc PYTEST_ARGUMENT...: builds, and runs the tests named, such as test_tls.py.
set -euo pipefail
source scripts/lib.sh

folder=$PWD/build/grpc
libraries=$folder/conda-forge

install_libraries() {
  [[ ! -f $libraries/lib/pkgconfig/grpc++.pc ]] || return 0
  command -v micromamba >/dev/null ||
    die "micromamba is needed to get conda-forge's gRPC: install it as mamba.readthedocs.io describes"
  say "installing conda-forge's gRPC in $libraries"
  # libgrpc brings zlib's library, but not its header.
  micromamba create --yes --quiet --prefix "$libraries" --override-channels --channel conda-forge libgrpc zlib >&2
}

build() {
  install_packages build
  say "building against gRPC $(sed -n 's/^Version: //p' "$libraries/lib/pkgconfig/grpc++.pc")" \
    "and $("$libraries/bin/protoc" --version)"
  # Debian's Abseil and OpenSSL are on the compiler's own path, so every file has to look here first. The libraries
  # also need the newer libstdc++ that comes with them.
  configure grpc -DCMAKE_PREFIX_PATH="$libraries" -DCMAKE_CXX_FLAGS="-isystem $libraries/include" \
    -DCMAKE_EXE_LINKER_FLAGS="-L$libraries/lib -Wl,-rpath,$libraries/lib"
  cmake --build --preset grpc --parallel "$(nproc)" >&2
}

run_tests() {
  install_packages test
  local pytest=(/usr/bin/python3 -B -m pytest -q)
  export E2E_BIN_DIR=$folder/bin
  cd tests/e2e
  (($# == 0)) || exec "${pytest[@]}" "$@"
  printf '%s\n' test_*.py | xargs -n 1 -P "$(($(nproc) + 1))" "${pytest[@]}"
}

install_libraries
build
[[ ${1:-} == build ]] || run_tests "$@"
