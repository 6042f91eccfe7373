#!/bin/bash
# Makes a cluster of new nodes, and leaves one that has formed as it is.
# Usage: form-cluster.sh PRIMARIES HOST:PORT...
# The first nodes become primaries, and the others their replicas in turn.
set -euo pipefail
primaries=$1
nodes=("${@:2}")

# Prints the reply of the node $1 to the command $2, and fails if that is an error.
call() (
  exec 3<>"/dev/tcp/${1%:*}/${1##*:}" || exit
  printf '%s\r\n' "$2" >&3
  read -r reply <&3
  if [[ $reply == \$* ]]; then
    length=${reply:1}
    read -r -N "${length%$'\r'}" reply <&3
  fi
  [[ -n $reply && $reply != -* ]] || { echo "$1: $2: $reply" >&2 && exit 1; }
  echo "$reply"
)

retry() {
  for _ in {1..60}; do
    call "$@" && return
    sleep 1
  done
  return 1
}

for index in "${!nodes[@]}"; do
  node=${nodes[index]}
  info=$(retry "$node" "CLUSTER INFO")
  [[ $info == *$'cluster_known_nodes:1\r'* ]] || continue
  if ((index < primaries)) && [[ $info == *$'cluster_slots_assigned:0\r'* ]]; then
    first=$((index * 16384 / primaries))
    retry "$node" "CLUSTER ADDSLOTSRANGE $first $(((index + 1) * 16384 / primaries - 1))" >/dev/null
  fi
  retry "$node" "CLUSTER MEET ${nodes[0]%:*} ${nodes[0]##*:}" >/dev/null
  if ((index >= primaries)); then
    primary=$(retry "${nodes[index % primaries]}" "CLUSTER MYID")
    retry "$node" "CLUSTER REPLICATE $primary" >/dev/null
  fi
done
echo "The cluster has its ${#nodes[@]} nodes."
