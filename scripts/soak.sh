#!/usr/bin/env bash
# ./dev soak [FLAG...] [PART...]: see docs/internals/soak.md, or --help. With --broker nothing is built.
set -euo pipefail
source scripts/lib.sh

install_packages soak
[[ " $* " =~ \ (--broker[\ =]|--help\ |-h\ ) ]] || build_targets fairlaned
exec /usr/bin/python3 -B tests/soak/run.py "$@"
