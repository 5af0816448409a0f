#!/usr/bin/env bash
# ./dev lint [FILE...]: runs every check, on the whole project or on the files named, and lists those that failed.
set -euo pipefail
source scripts/lib.sh

buf_version=1.76.0
eslint_version=9.39.5
# Older versions also search the system headers, which takes most of their time.
clang_tidy=clang-tidy-22
lint_build=${LINT_BUILD_DIR:-build/lint}
install_packages lint
mapfile -t files < <(project_files "$@")

# matching REGEX: the files to check whose paths match.
matching() { printf '%s\n' "${files[@]}" | { grep -E "$1" || true; }; }

# install_tool FOLDER PROGRAM PACKAGE...: installs the npm packages in FOLDER, unless it has the program.
install_tool() {
  [[ ! -x $1/node_modules/.bin/$2 ]] || return 0
  install_node
  npm install --prefix "$1" --no-save --no-package-lock --no-audit --no-fund --ignore-scripts \
    --loglevel=error "${@:3}" >&2
}

check_format() { matching '\.[ch]pp$' | xargs -r -d '\n' clang-format --dry-run -Werror; }

check_shell() { matching '\.sh$|^dev$|^\.ci/run$' | xargs -r -d '\n' shellcheck --external-sources; }

check_flake8() { matching '\.py$' | xargs -r -d '\n' /usr/bin/python3 -m flake8; }

check_eslint() {
  local sources home=$lint_build/eslint-$eslint_version
  mapfile -t sources < <(matching '\.[cm]?js$')
  ((${#sources[@]})) || return 0
  install_tool "$home" eslint "eslint@$eslint_version" "@eslint/js@$eslint_version" globals@14.0.0 || return 1
  NODE_PATH=$(realpath "$home/node_modules") "$home/node_modules/.bin/eslint" --max-warnings 0 "${sources[@]}"
}

# Tests need no annotations. Each folder is checked by itself, as scripts import their neighbours by name.
check_python() {
  local sources folder status=0
  local -x MYPYPATH
  sources=$(matching '^tests/(bench|numa|soak)/.*\.py$' && matching '\.py$' | sed '/^tests\//d')
  sources=$(sed -E '/(^|\/)(test_[^/]*|conftest)\.py$/d' <<<"$sources")
  [[ -n $sources ]] || return 0
  while read -r folder; do
    # The examples and the benchmark import the client package, and the benchmark its installer.
    MYPYPATH=client/python/src
    [[ $folder != tests/bench/clients/ ]] || MYPYPATH+=:tests/e2e
    grep -E "^${folder}[^/]+$" <<<"$sources" |
      xargs -d '\n' mypy --strict --no-error-summary --cache-dir "$lint_build/mypy" || status=1
  done < <(sed -E 's|[^/]+$||' <<<"$sources" | sort -u)
  return "$status"
}

# The Node.js package, with the examples and the benchmark that use it, and the status page.
check_typescript() {
  [[ -n $(matching '^(client/(examples/)?node/|server/frontend/http/page/|tests/bench/clients/.*\.mjs$)') ]] || return 0
  if [[ ! client/node/node_modules/.package-lock.json -nt client/node/package-lock.json ]]; then
    install_node
    npm ci --prefix client/node --no-audit --no-fund --ignore-scripts --loglevel=error >&2 || return 1
  fi
  client/node/node_modules/.bin/tsc --project client/node/tsconfig.lint.json &&
    client/node/node_modules/.bin/tsc --project server/frontend/http/page
}

check_proto() {
  [[ -n $(matching '\.proto$|^buf\.yaml$') ]] || return 0
  local home=$lint_build/buf-$buf_version
  install_tool "$home" buf "@bufbuild/buf@$buf_version" || return 1
  "$home/node_modules/.bin/buf" lint && check_contract "$home/node_modules/.bin/buf"
}

# check_contract BUF: proto/ must keep all that its baseline has. A copy with a renumbered field must not pass,
# or else the baseline is empty or the rules are off.
check_contract() {
  local baseline=tests/proto-baseline broken=$lint_build/broken-proto
  if ! "$1" breaking proto --against "$baseline"; then
    say "this breaks existing clients; if that is meant, run: cp -r proto/fairlane $baseline/"
    return 1
  fi
  rm -rf "$broken" && mkdir -p "$broken" && cp -r buf.yaml proto "$broken/" &&
    sed -i 's/bytes payload = 1;/bytes payload = 99;/' "$broken/proto/fairlane/v1/broker.proto" || return 1
  [[ $("$1" breaking "$broken" --against "$baseline") == *'"payload"'* ]] && return 0
  say "buf breaking did not notice a renumbered field"
  return 1
}

# Configures a build that has every optional part, and generates the headers that its sources include.
prepare_compile_commands() {
  install_packages build test bench bench-queues
  configure release -B "$lint_build" -DFAIRLANE_BUILD_BENCHMARKS=ON -DCMAKE_UNITY_BUILD=OFF || return 1
  ninja -C "$lint_build" -t targets all | sed -nE 's/^(generated\/.*\.pb\.h):.*/\1/p' |
    xargs -r ninja -C "$lint_build" >/dev/null
}

# The headers of queues/ are named too, so that they are checked whether or not a test includes them.
check_tidy() {
  local sources
  mapfile -t sources < <(matching '\.cpp$|^queues/.*\.hpp$')
  ((${#sources[@]})) || return 0
  prepare_compile_commands || return 1
  /usr/bin/python3 scripts/tidy.py "$clang_tidy" "$lint_build" "${sources[@]}"
}

((${#files[@]})) || die "nothing to check: git knows no such files"
failed=()
for check in format shell flake8 python eslint typescript proto tidy; do
  say "checking $check"
  "check_$check" || failed+=("$check")
done
((${#failed[@]} == 0)) || die "failed checks: ${failed[*]}"
say "all checks passed"
