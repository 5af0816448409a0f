#!/usr/bin/env bash
# ./dev clients [PYTEST_FLAG...]: the Python package's tests of forks, exits, signals and gevent, on
# conda-forge's current Python and grpcio. `./dev test` runs them on Debian's.
set -euo pipefail
source scripts/lib.sh

command -v micromamba >/dev/null ||
  die "micromamba is needed to get conda-forge's grpcio: install it as mamba.readthedocs.io describes"
install_packages test
build_targets fairlaned
environment=$PWD/build/conda-forge
say "installing conda-forge's Python, grpcio, gevent and eventlet in $environment"
rm -rf "$environment"
micromamba create --yes --quiet --prefix "$environment" --override-channels --channel conda-forge \
  python grpcio gevent eventlet >&2
export E2E_BIN_DIR=$PWD/build/bin E2E_PYTHON=$environment/bin/python
say "$("$E2E_PYTHON" -c 'import grpc, sys; print("Python", sys.version.split()[0], "with grpcio", grpc.__version__)')"
cd tests/e2e
exec /usr/bin/python3 -B -m pytest -q "$@" test_python_processes.py
