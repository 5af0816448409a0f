#!/bin/busybox sh
# shellcheck shell=dash
# The guest's first process. It only gathers facts, as lines "fact RUN KIND ...", and check.py judges them.
set -eu
/bin/busybox --install -s /bin
export PATH=/bin
trap 'poweroff -f' EXIT
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
ip link set lo up

fact() { echo "fact $run $*"; }

# memory WHEN QUEUE: the broker's anonymous memory on each node, in KiB.
memory() {
  fact memory "$1" "$2" "$(awk '/anon=/ { for (i = 1; i <= NF; ++i) if ($i ~ /^N[01]=/) pages[substr($i, 2, 1)] += substr($i, 4) }
    END { print pages[0] * 4, pages[1] * 4 }' "/proc/$broker/numa_maps")"
}

# For each shard's thread: where it may run, and where it last ran.
threads() {
  for task in "/proc/$broker/task"/*; do
    name=$(cat "$task/comm" 2>/dev/null) || continue
    case $name in fl-shard-*) ;; *) continue ;; esac
    fact thread "$name" "$(awk '$1 == "Cpus_allowed_list:" { print $2 }' "$task/status")" \
      "$(awk '{ print $39 }' "$task/stat")"
  done
}

# fill QUEUE [FLAG...]
fill() {
  fairlane queue create "$@" --storage memory >/dev/null
  memory before "$1"
  fairlane publish "$1" --file /data/messages
  memory after "$1"
}

# start RUN [FLAG...]
start() {
  run=$1
  shift
  fairlaned --data-dir "/data/$run" --max-memory 1GiB --log-level warn "$@" >"/data/$run.out" &
  broker=$!
  until grep -qs ready "/data/$run.out"; do
    kill -0 "$broker"
    sleep 0.2
  done
}

load_and_stop() {
  for node in 0 1; do fill "on-$node" --numa-node "$node"; done
  for name in first second; do fill "$name"; done
  wget -q -O - http://127.0.0.1:9433/metrics | grep -E '^fairlane_(shard|queue)_info' | while read -r line; do
    fact metric "$line"
  done
  # Each makes a queue, so each shard gets one. They fail unless count and order are right.
  fairlane bench --seconds 4 >/dev/null &
  one=$!
  fairlane bench --seconds 4 >/dev/null &
  other=$!
  for _ in 1 2 3 4 5 6 7 8; do
    threads
    sleep 0.5
  done
  wait "$one"
  wait "$other"
  kill "$broker"
  wait "$broker"
  fact 'done'
}

yes "$(printf '%01000d' 0)" | head -n 65536 >/data/messages
run=machine
fact payload_kib "$(($(wc -c </data/messages) / 1024))"
for node in 0 1; do fact node "$node" "$(cat "/sys/devices/system/node/node$node/cpulist")"; done

start default
load_and_stop

# The only transport thread is on node 0, so it has to allocate on the other node for that node's shard.
start remote --shards 2 --transport-threads 1
load_and_stop

# To show that the checks can fail: nothing is bound, and all runs on node 0.
start control --shards 2 --transport-threads 1 --no-pin
for task in "/proc/$broker/task"/*; do taskset -p 3 "${task##*/}" >/dev/null || true; done
load_and_stop
