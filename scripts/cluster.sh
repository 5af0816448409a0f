#!/usr/bin/env bash
# ./dev cluster [FLAG...]: etcd and three brokers on loopback; the flags go to each fairlaned. Their data stays in
# CLUSTER_DATA_DIR.
# ./dev cluster test [PYTEST_FLAG...]: see docs/internals/cluster-tests.md. E2E_SEED repeats a run's choices.
# ./dev cluster etcd [DIR]: the cluster's tests against the etcd and etcdctl in DIR, or else conda-forge's.
set -euo pipefail
source scripts/lib.sh

# Topics for a single broker that hold unchanged for one that is reached through another.
forwarded_topics=(admission bad_input consume deduplication delay engines expiry fairness groups leases listings peek
  publish pull purge quotas redelivery redrive update)

run_tests() {
  install_packages test
  build_targets fairlaned fairlane
  export E2E_BIN_DIR=$PWD/build/bin E2E_SEED=${E2E_SEED:-$RANDOM}
  local pytest=(/usr/bin/python3 -B -m pytest -q)
  cd tests/e2e
  say "breaking a cluster with E2E_SEED=$E2E_SEED"
  # All that it starts ends with its PID namespace.
  E2E_THOROUGH=1 unshare --map-root-user --net --pid --mount-proc --kill-child \
    "${pytest[@]}" --capture=no "$@" chaos/check_faults.py
  (($# == 0)) || return 0
  say "running the tests of a single broker through a broker that forwards"
  printf 'test_%s.py\n' "${forwarded_topics[@]}" | E2E_FORWARDED=1 xargs -n 1 -P "$(($(nproc) + 1))" "${pytest[@]}"
}

test_another_etcd() {
  local programs=${1:-} prefix=$PWD/build/conda-etcd
  if [[ -z $programs ]]; then
    command -v micromamba >/dev/null ||
      die "conda-forge's etcd is installed with micromamba, which is not on the PATH: install that, or name a" \
        "folder that has etcd and etcdctl, as in ./dev cluster etcd /opt/etcd"
    programs=$prefix/bin
    [[ -x $programs/etcd ]] || micromamba create -q -y -p "$prefix" --override-channels -c conda-forge etcd >&2
  fi
  [[ -x $programs/etcd && -x $programs/etcdctl ]] || die "$programs does not have the programs etcd and etcdctl"
  programs=$(realpath "$programs")
  install_packages test
  build_targets fairlaned fairlane
  export E2E_BIN_DIR=$PWD/build/bin
  say "testing against $("$programs/etcd" --version | sed -n 1p)"
  cd tests/e2e
  PATH=$programs:$PATH /usr/bin/python3 -B -m pytest -q test_cluster*.py
}

stop_all() {
  local process
  # The brokers go first, and sign off with etcd.
  for process in "${processes[@]}"; do
    if kill "$process" 2>/dev/null; then wait "$process" || true; fi
  done
}

serve() {
  local data=${CLUSTER_DATA_DIR:-fairlane-data-cluster} etcd=127.0.0.1:23790 peer=http://127.0.0.1:23800
  local number output grpc servers=""
  install_packages cluster
  build_targets fairlaned fairlane
  mkdir -p "$data"
  processes=()
  trap stop_all EXIT
  trap 'exit 0' INT TERM
  # Each has a session of its own, so that Ctrl-C reaches only this script.
  setsid etcd --data-dir "$data/etcd" --listen-client-urls "http://$etcd" --advertise-client-urls "http://$etcd" \
    --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" --initial-cluster "default=$peer" \
    --auto-compaction-retention 1h >"$data/etcd.log" 2>&1 &
  processes=("$!")
  for number in 1 2 3; do
    exec {output}< <(
      exec setsid build/bin/fairlaned --etcd "$etcd" --broker-name "broker-$number" --data-dir "$data/broker-$number" \
        --listen "127.0.0.1:$((7432 + number))" --http "127.0.0.1:$((9432 + number))" "$@"
    )
    processes=("$!" "${processes[@]}")
    read -r -u "$output" _ grpc _ || die "broker-$number did not start; etcd's log is $data/etcd.log"
    servers+=,${grpc#grpc=}
  done
  printf 'ready servers=%s etcd=%s\n' "${servers#,}" "$etcd"
  say "try: build/bin/fairlane --server ${servers#,} cluster status"
  # Any of them may be killed to see what happens.
  wait
}

case ${1:-} in
  test) run_tests "${@:2}" ;;
  etcd) test_another_etcd "${@:2}" ;;
  *) serve "$@" ;;
esac
